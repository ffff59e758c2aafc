// The table of all topics: searching it, sorting it, and the shares of one group.

const ROWS_AT_FIRST = 100;

const tableBody = byId("topics").tBodies[0];
const rowsOfTopics = [...tableBody.rows];
const headings = [...document.querySelectorAll("#topics [data-sort]")];
const [mainGrouping] = data.groupings; // time, if there is any
const invitation = byId("found").textContent;

const overview = {
  sort: "share", // null while a search orders the rows
  descends: true,
  matches: null,
  shares: topics.map((topic) => topic.share),
  order: [], // the places of the topics that are shown
};

const peaks = topics.map((_, place) => mainGrouping && peakOf(pointsOf(mainGrouping, place)));

const SORT_KEYS = {
  id: (place) => topics[place].id,
  terms: (place) => titleOf(place, 1)[0],
  share: (place) => overview.shares[place],
  coherence: (place) => topics[place].coherence,
  stability: (place) => topics[place].stability,
  peak: (place) => peaks[place]?.x ?? peaks[place]?.label,
};
const DESCEND_AT_FIRST = ["share", "coherence", "stability"];
const collator = new Intl.Collator(undefined, { numeric: true });

// Topics that lack the value come last, in either direction.
function compare(a, b) {
  if (!overview.sort) return overview.matches[a].rank - overview.matches[b].rank;
  const [x, y] = [a, b].map(SORT_KEYS[overview.sort]);
  if (x == null || y == null) return (x == null) - (y == null);
  const difference = typeof x === "string" ? collator.compare(x, y) : x - y;
  return overview.descends ? -difference : difference;
}

const isFound = (place) => !overview.matches || overview.matches[place] !== null;
const redrawMap = () => drawMap(overview.shares, isFound);

function showRows() {
  // A search lists its matches at all levels, each by itself.
  const found = [...topics.keys()].filter(isFound);
  overview.order = overview.matches ? found.sort(compare) : unfoldedFrom(ofLevel(0), compare);
  byId("topics").classList.toggle("searched", Boolean(overview.matches));
  for (const place of overview.order) {
    rowsOfTopics[place].querySelector(".fold")?.setAttribute("aria-expanded", unfolded.has(place));
  }
  tableBody.replaceChildren(...overview.order.map((place) => rowsOfTopics[place]));
  byId("more").hidden = overview.order.length <= ROWS_AT_FIRST || byId("topics").matches(".whole");
  byId("more").textContent = `Show all ${whole(overview.order.length)}`;
  for (const heading of headings) {
    heading.ariaSort = null;
    if (heading.dataset.sort === overview.sort) {
      heading.ariaSort = overview.descends ? "descending" : "ascending";
    }
  }
}

// Brings a row into view, even one that was not shown yet, and puts the keyboard there.
function focusRow(place) {
  if (overview.order.indexOf(place) >= ROWS_AT_FIRST) {
    byId("topics").classList.add("whole");
    byId("more").hidden = true;
  }
  rowsOfTopics[place].querySelector("a").focus({ preventScroll: true });
  rowsOfTopics[place].scrollIntoView({ block: "center" });
}

function setUpTree() {
  if (data.ranks.length === 1) return;
  byId("topics").classList.add("tree", "whole");
  rowsOfTopics.forEach((row, place) => {
    const parent = parentOf(place);
    row.style.setProperty("--level", topics[place].level);
    if (childrenOf[place].length) row.cells[1].prepend(foldingButton(place, showRows));
    if (parent !== undefined) row.cells[1].append(html("small", { class: "within" }, "in ", listed(titleOf(parent, 3))));
  });
}

function sortBy(key) {
  overview.descends = overview.sort === key ? !overview.descends : DESCEND_AT_FIRST.includes(key);
  overview.sort = key;
  showRows();
}

function showMatches() {
  const query = byId("search").value.trim();
  overview.matches = query ? search(query) : null;
  overview.sort = query ? null : "share";
  overview.descends = true;
  rowsOfTopics.forEach((row, place) => {
    row.querySelector(".match")?.remove();
    const unlisted = unlistedMatches(place, overview.matches?.[place]);
    if (unlisted.length) row.cells[1].append(html("small", { class: "match" }, unlisted));
  });
  showRows();
  redrawMap();

  const count = overview.order.length;
  const limit = data.is_search_complete ? "" : ` The rarest ${words.terms} are not searched.`;
  const answer = count
    ? `${whole(count)} of ${counted(topics.length, words.topic, words.topics)}, the best match first.`
    : `No ${words.topic} has this ${words.term}.${limit}`;
  byId("found").textContent = query ? answer : invitation;
}

function showShares() {
  const longest = largest(overview.shares) || 1;
  rowsOfTopics.forEach((row, place) => {
    const cell = row.querySelector(".share");
    cell.textContent = percent(overview.shares[place]);
    cell.style.setProperty("--length", overview.shares[place] / longest);
  });
}

function offerGroups(select) {
  // A column of a few groups comes before the many periods of time.
  const entries = [...data.groupings.entries()].sort(([, a], [, b]) => !!a.positions - !!b.positions);
  for (const [number, { column, labels }] of entries) {
    const option = (label, at) => html("option", { value: `${number} ${at}` }, `${column}: ${label}`);
    const options = labels.map(option);
    select.append(html("optgroup", { label: column }, options));
  }
  select.addEventListener("change", () => {
    const [number, at] = select.value.split(" ");
    const inGroup = (place) => Math.max(data.groupings[number].shares[place][at], 0) * data.share_unit;
    overview.shares = topics.map((topic, place) => (select.value ? inGroup(place) : topic.share));
    showShares();
    showRows();
    redrawMap();
  });
}

// A sketch is drawn when its row comes near the screen, since there may be thousands.
function drawSketchesWhenSeen() {
  const observer = new IntersectionObserver((entries) => {
    for (const { target: cell } of entries.filter((entry) => entry.isIntersecting)) {
      observer.unobserve(cell);
      const place = rowsOfTopics.indexOf(cell.parentElement);
      const points = mainGrouping ? pointsOf(mainGrouping, place) : pointsOfCurve(data.curves[0], place);
      if (points.length) cell.prepend(sketch(points));
    }
  }, { rootMargin: "600px" });
  rowsOfTopics.forEach((row, place) => {
    const cell = row.querySelector(".sketch");
    const peak = peaks[place];
    if (peak) cell.append(html("small", {}, isolated(peak.label), `: ${percent(peak.share)}`));
    const hasPoints = mainGrouping ? mainGrouping.positions : data.curves[0]?.levels[place];
    if (cell && hasPoints) observer.observe(cell);
  });
}

function setUpOverview() {
  for (const heading of headings) heading.addEventListener("click", () => sortBy(heading.dataset.sort));
  byId("search").addEventListener("input", showMatches);
  byId("search").addEventListener("keydown", (event) => {
    if (event.key === "Enter" && !event.isComposing) tableBody.querySelector("a")?.click();
  });
  tableBody.addEventListener("click", (event) => {
    const isSelecting = !getSelection().isCollapsed;
    if (!event.target.closest("a, button") && !isSelecting) event.target.closest("tr")?.querySelector("a").click();
  });
  byId("more").addEventListener("click", () => focusRow(overview.order[ROWS_AT_FIRST]));
  if (byId("among")) offerGroups(byId("among"));
  if (byId("map")) {
    byId("zoom").addEventListener("input", redrawMap);
    whenResized(byId("map-window"), redrawMap);
  }
  setUpTree();
  showShares();
  showRows();
  drawSketchesWhenSeen();
}
