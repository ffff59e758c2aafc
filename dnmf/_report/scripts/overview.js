// The table of all topics: searching, filtering and sorting it, and the shares of one group.

const ROWS_AT_FIRST = 100;
const DESCEND_AT_FIRST = ["share", "growth", "coherence", "stability", "marks"];

const tableBody = byId("topics").tBodies[0];
const rowsOfTopics = [...tableBody.rows];
const headings = [...document.querySelectorAll("#topics [data-sort]")];
const invitation = byId("found").textContent;
const sortOptions = [...byId("sort").options].map(({ value }) => value);
const collator = new Intl.Collator(undefined, { numeric: true });

const peaks = topics.map((_, place) => mainGrouping && peakOf(pointsOf(mainGrouping, place)));
const periods = sortOptions.includes("growth") ? kindsOfPeriods(mainGrouping) : {};
const groupsByKey = new Map(data.groupings.flatMap((grouping) =>
  grouping.groups.map((span) => [`${grouping.column}: ${span.label}`, { grouping, span }])));

// What follows from the view.
const overview = {
  matches: null, // of the search
  notes: [],
  shares: [],
  growth: null, // each topic's shares in the two periods
  order: [], // the places of the topics that are shown
};

const SORT_KEYS = {
  "": (place) => overview.matches[place].rank,
  id: (place) => topics[place].id,
  terms: (place) => titleOf(place, 1)[0],
  share: (place) => overview.shares[place],
  growth: (place) => overview.growth[place][1] - overview.growth[place][0],
  coherence: (place) => topics[place].coherence,
  stability: (place) => topics[place].stability,
  peak: (place) => peaks[place]?.x ?? peaks[place]?.label,
  marks: (place) => `${topics[place].marks.length} ${kindsOfMarks[place]}`,
};

function sortKey() {
  if (view.sort && sortOptions.includes(view.sort)) return view.sort;
  return overview.matches ? "" : "share";
}

const descends = () => DESCEND_AT_FIRST.includes(sortKey()) !== Boolean(view.reversed);

// Topics that lack the value come last, in either direction. Of equal ones the larger is first.
function comparison() {
  const [keyOf, sign] = [SORT_KEYS[sortKey()], descends() ? -1 : 1];
  return (a, b) => {
    const [x, y] = [keyOf(a), keyOf(b)];
    if (x == null || y == null) return (x == null) - (y == null);
    return sign * (typeof x === "string" ? collator.compare(x, y) : x - y) || topics[b].share - topics[a].share;
  };
}

function isFound(place) {
  return (!overview.matches || overview.matches[place] !== null) && (!view.mark || hasMark(place, view.mark));
}

const isFiltered = () => Boolean(overview.matches || view.mark);
const redrawMap = () => drawMap(overview.shares, isFound);

function chosenPeriods() {
  const all = Object.values(periods).flat();
  return [view.from, view.to].map((key, at) => all.find((period) => period.key === key) ?? periods.Halves[at]);
}

function findMatches() {
  const query = view.search.trim();
  Object.assign(overview, query ? search(query) : { matches: null, notes: [] });
}

function findShares() {
  const { grouping, span } = groupsByKey.get(view.group) ?? {};
  overview.shares = topics.map((topic, place) => (span ? shareIn(grouping, place, span) || 0 : topic.share));
  const pair = sortKey() === "growth" && chosenPeriods();
  overview.growth = pair ? topics.map((_, place) => pair.map((period) => shareIn(mainGrouping, place, period) || 0)) : null;
}

function fillRow(place, longest) {
  const row = rowsOfTopics[place];
  const share = row.querySelector(".share");
  share.textContent = percent(overview.shares[place]);
  share.style.setProperty("--length", overview.shares[place] / longest);
  for (const old of row.querySelectorAll(".match, .growth")) old.remove();
  const unlisted = unlistedMatches(place, overview.matches?.[place]);
  if (unlisted.length) row.cells[1].append(html("small", { class: "match" }, unlisted));
  if (overview.growth) {
    const [before, after] = overview.growth[place];
    const points = `${after < before ? "−" : "+"}${Math.abs(100 * (after - before)).toFixed(2)} points`;
    row.cells[1].append(html("small", { class: "growth" }, html("b", {}, points), ` ${percent(before)}\u00a0→\u00a0${percent(after)}`));
  }
}

function showRows() {
  // A search or a filter lists its topics at all levels, each by itself.
  const unfolded = unfoldedPlaces();
  const compare = comparison();
  overview.order = isFiltered() ? [...topics.keys()].filter(isFound).sort(compare) : unfoldedFrom(ofLevel(0), unfolded, compare);
  const isWhole = Boolean(view.all) || (data.ranks.length > 1 && !isFiltered());
  const laidOut = isWhole ? overview.order : overview.order.slice(0, ROWS_AT_FIRST);
  const longest = largest(overview.shares) || 1;
  for (const place of laidOut) {
    fillRow(place, longest);
    rowsOfTopics[place].querySelector(".fold")?.setAttribute("aria-expanded", unfolded.has(place));
  }
  byId("topics").classList.toggle("searched", isFiltered());
  byId("topics").classList.toggle("whole", isWhole);
  tableBody.replaceChildren(...laidOut.map((place) => rowsOfTopics[place]));
  byId("more").hidden = laidOut.length === overview.order.length;
  byId("more").textContent = `Show all ${whole(overview.order.length)}`;
}

function showControls() {
  if (byId("search").value !== view.search) byId("search").value = view.search;
  byId("sort").value = sortKey();
  byId("sort").options[0].hidden = byId("sort").options[0].disabled = !overview.matches;
  byId("mark").value = view.mark;
  if (byId("among")) byId("among").value = groupsByKey.has(view.group) ? view.group : "";
  if (byId("zoom")) byId("zoom").value = view.zoom;
  ["from", "to"].forEach((id, at) => {
    byId(id).parentElement.hidden = !overview.growth;
    if (overview.growth) byId(id).value = chosenPeriods()[at].key;
  });
  for (const heading of headings) {
    heading.ariaSort = heading.dataset.sort !== sortKey() ? null : descends() ? "descending" : "ascending";
  }
}

function sizeOf(grouping, { label, rows }) {
  return `${label} has ${countedDocuments(rows)}${rows < grouping.least_rows ? ", so few that chance plays a large part" : ""}.`;
}

function showAnswer() {
  const sentences = [];
  const count = overview.order.length;
  if (isFiltered() && count) {
    const order = sortKey() ? "" : ", the best match first";
    sentences.push(`${whole(count)} of ${counted(topics.length, words.topic, words.topics)}${order}.`);
  } else if (view.mark && overview.matches?.some(Boolean) !== false) {
    sentences.push(`No ${words.topic} here is ${view.mark}.`);
  } else if (isFiltered() && !overview.notes.length) {
    sentences.push(`No ${words.topic} has ${data.image_lines ? "this name" : /[\s,]/.test(view.search.trim()) ? "all of these" : `this ${words.term}`}.`);
  }
  sentences.push(...overview.notes);
  const { grouping, span } = groupsByKey.get(view.group) ?? {};
  if (span) sentences.push(sizeOf(grouping, span));
  if (overview.growth) sentences.push(...chosenPeriods().map((period) => sizeOf(mainGrouping, period)));
  const isAbsent = Boolean(view.topic) && placeOfView() === undefined;
  byId("found").className = isAbsent ? "notice" : "faint";
  fill("found", isAbsent ? fateOf(view.topic) : sentences.join(" ") || invitation);
}

// Redraws what depends on the parts of the view that `hasChanged`.
function showOverview(hasChanged) {
  if (hasChanged("search")) findMatches();
  if (hasChanged("search", "sort", "reversed", "from", "to", "group", "mark", "open", "all")) {
    findShares();
    showRows();
  }
  showControls();
  if (hasChanged("search", "group", "mark", "zoom", "topic")) redrawMap();
  showAnswer();
}

// Brings a row into view, even one that was not laid out yet, and puts the keyboard there.
function focusRow(place) {
  if (!rowsOfTopics[place].isConnected) adjust({ all: "1" });
  rowsOfTopics[place].querySelector("a").focus({ preventScroll: true });
  rowsOfTopics[place].scrollIntoView({ block: "center" });
}

function setUpTree() {
  if (data.ranks.length === 1) return;
  byId("topics").classList.add("tree");
  rowsOfTopics.forEach((row, place) => {
    const parent = parentOf(place);
    row.style.setProperty("--level", topics[place].level);
    if (childrenOf[place].length) row.cells[1].prepend(foldingButton(place));
    if (parent !== undefined) row.cells[1].append(html("small", { class: "within" }, "in ", listed(titleOf(parent, 3))));
  });
}

function fillChoices() {
  const inGroups = (label, options) => html("optgroup", { label }, options);
  // A column of a few groups comes before the many periods of time.
  for (const { column, labels } of [...data.groupings].sort((a, b) => !!a.positions - !!b.positions)) {
    byId("among").append(inGroups(column, labels.map((label) => option(`${column}: ${label}`, `${column}: ${label}`))));
  }
  for (const id of ["from", "to"]) {
    fill(id, Object.entries(periods).map(([kind, own]) => inGroups(kind, own.map(({ key, label }) => option(key, label)))));
  }
  const marks = countsOfMarks();
  byId("mark").append(...marks.map(([kind, count]) => option(kind, `${kind} (${whole(count)})`)));
  byId("mark").parentElement.hidden = !marks.length;
}

// A sketch is drawn when its row comes near the screen, since there may be thousands.
function drawSketchesWhenSeen() {
  const observer = new IntersectionObserver((entries) => {
    for (const { target: cell } of entries.filter((entry) => entry.isIntersecting)) {
      observer.unobserve(cell);
      const place = rowsOfTopics.indexOf(cell.parentElement);
      const points = mainGrouping ? pointsOf(mainGrouping, place) : pointsOfCurve(data.curves[0], place);
      if (points.length) cell.firstChild.replaceWith(sketch(points));
    }
  }, { rootMargin: "600px" });
  rowsOfTopics.forEach((row, place) => {
    const cell = row.querySelector(".sketch");
    const peak = peaks[place];
    if (peak) cell.append(html("small", {}, isolated(peak.label), `: ${percent(peak.share)} of\u00a0${whole(peak.rows)}`));
    const hasPoints = mainGrouping ? mainGrouping.positions : data.curves[0]?.levels[place];
    if (!cell || !hasPoints) return;
    cell.prepend(svg("svg")); // holds the sketch's room, so that the page does not shift
    observer.observe(cell);
  });
}

function setUpOverview() {
  const turned = () => (view.reversed ? "" : "1");
  for (const heading of headings) {
    const { sort } = heading.dataset;
    heading.addEventListener("click", () => adjust({ sort, reversed: sort === sortKey() ? turned() : "" }));
  }
  // Each control, with the part of the view that it sets.
  const controls = { search: "search", sort: "sort", from: "from", to: "to", among: "group", mark: "mark", zoom: "zoom" };
  for (const [id, name] of Object.entries(controls)) {
    byId(id)?.addEventListener("input", ({ target }) =>
      adjust({ [name]: target.value, topic: "", section: "", ...(id === "sort" && { reversed: "" }) }));
  }
  byId("reverse").addEventListener("click", () => adjust({ reversed: turned() }));
  byId("search").addEventListener("keydown", (event) => {
    if (event.key === "Enter" && !event.isComposing) tableBody.querySelector("a")?.click();
  });
  tableBody.addEventListener("click", (event) => {
    const isSelecting = !getSelection().isCollapsed;
    if (!event.target.closest("a, button") && !isSelecting) event.target.closest("tr")?.querySelector("a").click();
  });
  byId("more").addEventListener("click", () => focusRow(overview.order[ROWS_AT_FIRST]));
  if (byId("map")) whenResized(byId("map-window"), redrawMap);
  fillChoices();
  setUpTree();
  drawSketchesWhenSeen();
}
