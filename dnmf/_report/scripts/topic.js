// One topic's own view.

let openPlace = null;

function fill(id, ...children) {
  byId(id).replaceChildren();
  filled(byId(id), {}, children);
}

function showTerms() {
  const slider = byId("relevance");
  const lambda = 1 - slider.value / slider.max;
  byId("lambda").value = `λ = ${lambda.toFixed(1)}`;
  const { ranked, weights, parts } = topics[openPlace].terms;
  const relevance = (at) => weights[at] ** lambda * parts[at] ** (1 - lambda);
  const shown = [...ranked.keys()].sort((a, b) => relevance(b) - relevance(a)).slice(0, data.bars);
  const longest = largest(shown.map((at) => weights[at]));
  const rows = shown.map((at) => html(
    "tr", {},
    html("th", { scope: "row" }, html("a", { href: linkTo("search", ranked[at]) }, isolated(ranked[at]))),
    bar(weights[at] / longest),
    html("td", { class: "number" }, percent(weights[at])),
    html("td", { class: "number faint" }, `${Math.round(100 * parts[at])}%`),
  ));
  byId("terms").tBodies[0].replaceChildren(...rows);
}

function documentItem(shown) {
  const values = shown.values.map((value, at) =>
    value !== null && html("span", {}, isolated(data.metadata_names[at]), ": ", isolated(value)));
  const copies = counted(shown.copies, "near copy", "near copies");
  const name = html("b", {}, isolated(shown.name));
  return html(
    "li", {},
    html("p", { dir: "auto" }, shown.excerpt || name),
    html(
      "p", { class: "faint" },
      Boolean(shown.excerpt) && name,
      values,
      !shown.excerpt && html("span", {}, `weight ${shown.weight}`),
      shown.copies > 0 && html("span", {}, `${copies} passed over`),
    ),
  );
}

function showDocuments({ documents }) {
  const title = html("h3", {}, `Leading ${words.documents}`);
  fill("documents", documents.length ? [title, html("ol", {}, documents.map(documentItem))] : []);
}

function showNeighbours({ neighbours }) {
  const rows = neighbours.map(([place, cosine]) => html(
    "tr", {},
    html("td", {}, linkToTopic(place)),
    html("td", { class: "number faint" }, `cosine ${cosine.toFixed(2)}`),
  ));
  const title = html("h3", {}, `Nearest ${words.topics}`);
  fill("neighbours", rows.length ? [title, html("table", { class: "bars" }, html("tbody", {}, rows))] : []);
}

function showChildren(place) {
  const largestFirst = [...childrenOf[place]].sort((a, b) => topics[b].share - topics[a].share);
  const rows = largestFirst.map((child) => html(
    "tr", {},
    html("td", {}, linkToTopic(child)),
    html("td", { class: "number faint" }, percent(topics[child].share)),
  ));
  const title = html("h3", {}, `Its ${words.topics}`);
  fill("children", rows.length ? [title, html("table", { class: "bars" }, html("tbody", {}, rows))] : []);
}

// Where the topic stands in the tree, and how people have steered it.
function showOrigin(place) {
  const { seeds, merged } = topics[place];
  const above = ancestorsOf(place).flatMap((own, at) => [at ? " › " : "In ", linkToTopic(own, 3)]);
  const sentences = [
    above,
    seeds.length ? ["Seeded with ", ...listed(seeds)] : [],
    merged.flatMap((id, at) => [at ? "; " : "Merged with ", called(id)]),
  ];
  fill("topic-origin", sentences.flatMap((own) => (own.length ? [...own, ". "] : [])));
}

function showTitle(place) {
  const title = data.has_names || topics[place].name ? listed(titleOf(place, 5)) : [];
  fill("topic-title", `${kindOf(place)} ${topics[place].id}${title.length ? ": " : ""}`, title);
}

function fillGrouping(section, grouping) {
  const groups = groupsOf(grouping, openPlace);
  const points = grouping.positions ? pointsOf(grouping, openPlace) : [];
  const title = html("h3", {}, "Share by ", isolated(grouping.column));
  if (points.length < 3) {
    if (!grouping.is_ordered) groups.sort((a, b) => b.share - a.share);
    return filled(section, {}, [title, groupBars(groups)]);
  }
  const chart = lineChart(points, section.offsetWidth, {
    grouping,
    level: topics[openPlace].share,
    describe: ({ label, share, rows }) =>
      `${label}, making up ${percent(share)} of its ${counted(rows, words.document, words.documents)}`,
  });
  const isPart = groups.length > points.length;
  const offLine = isPart ? " Missing values and tiny groups are only in the table." : "";
  const note = html("p", { class: "faint" }, `The dashed line is the overall share.${offLine}`);
  return filled(section, {}, [title, chart, note, groupBars(groups, 0)]);
}

// Charts are drawn to the width that they have, so these are made again when that changes.
function showCharts() {
  if (openPlace === null) return;
  const image = imageOf(openPlace)?.cloneNode();
  if (image) image.alt = `The ${words.topic} as an image`;
  const title = html("h3", {}, "Image");
  fill("pictures", image ? [title, image] : []);

  const width = byId("course").offsetWidth;
  const curves = data.curves.filter((own) => own.levels[openPlace]).flatMap((own) => [
    html("h3", {}, `Along the ${own.along}`),
    ...lineChart(pointsOfCurve(own, openPlace), width, {
      describe: ({ label, share }) => `at ${label} (${Math.round(100 * share)}%)`,
    }),
  ]);
  fill("course", curves);

  fill("groups");
  for (const grouping of data.groupings) {
    const section = html("section");
    byId(grouping === mainGrouping ? "course" : "groups").append(section);
    fillGrouping(section, grouping);
  }
}

function showSteps(place) {
  const at = overview.order.indexOf(place);
  for (const [id, step] of [["previous", -1], ["next", 1]]) {
    const other = at < 0 ? undefined : topics[overview.order[at + step]];
    byId(id).hidden = !other;
    if (other) byId(id).href = linkTo("topic", other.id);
  }
}

function showTopic(place) {
  openPlace = place;
  const topic = topics[place];
  showTitle(place);
  showOrigin(place);
  if (!overview.matches) ancestorsOf(place).forEach((own) => unfolded.add(own));
  if (topic.level) showRows();
  const rank = 1 + ofLevel(topic.level).filter((other) => topics[other].share > topic.share).length;
  const group = byId("among")?.selectedOptions[0];
  const facts = [
    `Share ${percent(topic.share)}, the ${rank > 1 ? `${ordinal(rank)} ` : ""}largest`,
    group?.value && `${percent(overview.shares[place])} in ${group.text}`,
    topic.coherence !== null && `coherence ${topic.coherence.toFixed(2)}`,
    topic.stability !== null && `stability ${topic.stability.toFixed(2)}`,
  ];
  fill("topic-facts", facts.filter(Boolean).join(" · "));
  fill("topic-marks", topic.marks.map(({ label, reason }) =>
    html("p", { class: "notice" }, html("b", {}, `${capitalized(label)}. `), reason)));
  fill("topic-match", unlistedMatches(place, overview.matches?.[place]));
  showSteps(place);
  showTerms();
  showChildren(place);
  showNeighbours(topic);
  showEditForm();
  showDocuments(topic);
  showCharts();
}

function setUpTopic() {
  byId("relevance").addEventListener("input", showTerms);
  whenResized(byId("topic"), showCharts);
}
