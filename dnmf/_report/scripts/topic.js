// One topic's own view.

let openPlace = null;

function showTerms() {
  const slider = byId("relevance");
  if (!slider) return;
  slider.value = view.slider;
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

// A table of other topics, each with a figure. Images stand side by side instead.
function showOthers(id, title, places, figureOf) {
  const row = (place, at) => html("tr", {}, html("td", {}, linkToTopic(place)), html("td", { class: "number faint" }, figureOf(place, at)));
  function tile(place, at) {
    const link = linkToTopic(place);
    link.prepend(imageOf(place)?.cloneNode() ?? "");
    return html("li", {}, link, " ", html("small", {}, figureOf(place, at)));
  }
  const others = data.image_lines ? html("ol", {}, places.map(tile)) : html("table", { class: "bars" }, html("tbody", {}, places.map(row)));
  fill(id, places.length ? [html("h3", {}, title), others] : []);
}

function showNeighbours({ neighbours }) {
  const places = neighbours.map(([place]) => place);
  showOthers("neighbours", `Nearest ${words.topics}`, places, (_, at) => `cosine ${neighbours[at][1].toFixed(2)}`);
}

function showChildren(place) {
  const largestFirst = [...childrenOf[place]].sort((a, b) => topics[b].share - topics[a].share);
  showOthers("children", `Its ${words.topics}`, largestFirst, (child) => percent(topics[child].share));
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
  const groups = withShares(grouping, openPlace, grouping.groups);
  const points = grouping.positions ? pointsOf(grouping, openPlace) : [];
  const title = html("h3", {}, "Share by ", isolated(grouping.column));
  const hasDocuments = grouping === mainGrouping && data.documents.length > 0;
  function titleOfGroup({ label, first }) {
    const isInAPool = hasDocuments && first < (grouping.pools.at(-1)?.stop ?? 0);
    return isInAPool ? html("a", { href: linkTo("period", label) }, isolated(label)) : isolated(label);
  }
  if (points.length < 3) {
    if (!grouping.is_ordered) groups.sort((a, b) => b.standing - a.standing);
    const isOutOfOrder = !grouping.is_ordered && groups.some((group, at) => group.share > groups[at - 1]?.share);
    const note = `Groups of under ${countedDocuments(grouping.least_rows)} rank lower, since chance plays a larger part there.`;
    return filled(section, {}, [title, ...groupBars(groups, titleOfGroup), isOutOfOrder && html("p", { class: "faint" }, note)]);
  }
  const chart = lineChart(points, section.offsetWidth, {
    grouping,
    level: topics[openPlace].share,
    describe: ({ label, share, rows }) => `${label}, making up ${percent(share)} of its ${countedDocuments(rows)}`,
    choose: hasDocuments ? (point) => goToDocuments(keyOfPool(point)) : null,
  });
  const sentences = [
    hasDocuments && `Choose a point for its ${words.documents}.`,
    "The dashed line is the overall share.",
    points.length < grouping.positions.length && `Groups of under ${countedDocuments(grouping.least_rows)} are pooled.`,
  ];
  const note = html("p", { class: "faint" }, sentences.filter(Boolean).join(" "));
  return filled(section, {}, [title, chart, note, groupBars(groups, titleOfGroup, 0)]);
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

function showFacts(place) {
  const topic = topics[place];
  const rank = 1 + ofLevel(topic.level).filter((other) => topics[other].share > topic.share).length;
  const [from, to] = overview.growth ? chosenPeriods().map(({ label }, at) => `${percent(overview.growth[place][at])} in ${label}`) : [];
  const facts = [
    `Share ${percent(topic.share)}, the ${rank > 1 ? `${ordinal(rank)} ` : ""}largest`,
    groupsByKey.has(view.group) && `${percent(overview.shares[place])} in ${view.group}`,
    from && `from ${from} to ${to}`,
    topic.coherence !== null && `coherence ${topic.coherence.toFixed(2)}`,
    topic.stability !== null && `stability ${topic.stability.toFixed(2)}`,
  ];
  fill("topic-facts", facts.filter(Boolean).join(" · "));
  fill("topic-match", unlistedMatches(place, overview.matches?.[place]));
}

// Redraws what depends on the parts of the view that `hasChanged`.
function showTopic(hasChanged) {
  const place = openPlace;
  showFacts(place);
  showSteps(place);
  if (hasChanged("topic", "slider")) showTerms();
  if (hasChanged("topic", "period")) showDocuments(place);
  if (!hasChanged("topic")) return;
  showTitle(place);
  showOrigin(place);
  fill("topic-change", changeOf(place));
  fill("topic-marks", topics[place].marks.map(({ label, reason }) =>
    html("p", { class: "notice" }, html("b", {}, `${capitalized(label)}. `), reason)));
  showChildren(place);
  showNeighbours(topics[place]);
  showEditForm();
  showCharts();
}

function setUpTopic() {
  byId("relevance")?.addEventListener("input", ({ target }) => adjust({ slider: target.value }));
  whenResized(byId("topic"), showCharts);
  setUpDocuments();
}
