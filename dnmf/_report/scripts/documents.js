// A topic's leading documents, overall or in one period; or the images that lead it.

const DOCUMENTS_OF_AN_AREA = 10;
const MARKED_TERMS = 40;

// The first of each list, then the second of each, and so on.
const inTurn = (lists) => [...Array(largest([0, ...lists.map((list) => list.length)])).keys()].flatMap((at) => lists.flatMap((list) => list.slice(at, at + 1)));

// An area shows what its leaves have, the largest leaf first.
function ofLeaves(place, listOf) {
  const largestFirst = leavesOf(place).sort((a, b) => topics[b].share - topics[a].share);
  return inTurn(largestFirst.map(listOf));
}

function documentsIn(place, pool) {
  const listOf = (leaf) => {
    if (!pool) return topics[leaf].documents;
    const own = topics[leaf].by_group.filter(([group]) => pool.first <= group && group < pool.stop);
    return own.map(([, at]) => data.documents[at]);
  };
  const seen = new Set();
  const isNew = ({ name, excerpt }) => seen.size < seen.add(pool ? excerpt ?? name : `${name} ${excerpt}`).size;
  const found = ofLeaves(place, listOf);
  return pool || childrenOf[place].length ? found.filter(isNew).slice(0, DOCUMENTS_OF_AN_AREA) : found;
}

// Finds a topic's terms in a text as whole words, in either number, and the longest first.
function patternOfTerms({ leading, ranked }) {
  const terms = [...new Set([...leading, ...ranked.slice(0, MARKED_TERMS)])].filter((term) => term.trim());
  const literal = (word) => word.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&");
  const forms = terms.sort((a, b) => b.length - a.length).map((term) => {
    const joined = term.replace(/(?<=...)s$/, "").split(" ").map(literal).join("[^\\p{L}\\p{N}]+");
    return IS_IN_A_WORD.test(term[0]) ? `(?<!${IN_A_WORD})${joined}(?:e?s)?(?!${IN_A_WORD})` : joined;
  });
  return forms.length ? new RegExp(`(${forms.join("|")})`, "iu") : null;
}

function withTermsMarked(text, pattern) {
  return pattern ? text.split(pattern).map((piece, at) => (at % 2 ? html("mark", {}, piece) : piece)) : text;
}

function documentItem(shown, pattern, isInAPeriod) {
  const values = shown.values.map((value, at) =>
    value !== null && value !== shown.url && html("span", {}, isolated(data.metadata_names[at]), ": ", isolated(value)));
  const copies = counted(shown.copies, "near copy", "near copies");
  const name = html("b", {}, isolated(shown.name));
  const source = { class: "source", href: shown.url, title: shown.url, target: "_blank", rel: "noopener noreferrer" };
  const title = shown.url ? html("a", source, name, "\u00a0↗") : name;
  return html(
    "li", {},
    html("p", { dir: "auto" }, shown.excerpt ? withTermsMarked(shown.excerpt, pattern) : title),
    html(
      "p", { class: "faint" },
      Boolean(shown.excerpt) && title,
      values,
      !shown.excerpt && !isInAPeriod && html("span", {}, `weight ${shown.weight}`),
      shown.copies > 0 && html("span", {}, `${copies} passed over`),
    ),
  );
}

const keyOfPool = (pool) => mainGrouping.labels[pool.first];

function chosenPool() {
  const group = view.period ? mainGrouping?.labels.indexOf(view.period) : -1;
  return mainGrouping?.pools.find(({ first, stop }) => first <= group && group < stop);
}

// The pool whose documents are listed for the chosen one, and a sentence if that is another.
function poolWithDocuments(place, chosen) {
  if (documentsIn(place, chosen).length) return [chosen, ""];
  if (!(shareIn(mainGrouping, place, chosen) > 0)) return [chosen, `None there has a notable share of this ${words.topic}.`];
  const distance = (pool) => Math.abs(pool.first - chosen.first);
  const nearestFirst = mainGrouping.positions ? [...mainGrouping.pools].sort((a, b) => distance(a) - distance(b)) : [];
  const nearest = nearestFirst.find((pool) => documentsIn(place, pool).length);
  const instead = nearest ? `, so these are of ${nearest.label}` : "";
  return [nearest ?? chosen, `The page had no room for those of ${chosen.label}${instead}. top_documents(by=…) lists them all.`];
}

function showPictures(place) {
  const { of_topics: lines, names, pngs, are_fitted: areFitted } = data.pictures;
  const shown = [...new Set(ofLeaves(place, (leaf) => lines[leaf]))].slice(0, DOCUMENTS_OF_AN_AREA);
  const picture = (line) => html("img", { src: ["data:image/png;base64", pngs[line]].join(","), alt: "" });
  fill("documents-title", `Leading ${data.image_lines}`);
  fill("documents-note", areFitted ? "V was not at hand, so they are drawn as the factors give them." : "");
  return shown.map((line) => html("li", {}, picture(line), isolated(names[line])));
}

function showDocuments(place) {
  const list = byId("documents").querySelector("ol");
  byId("period").hidden = !data.documents.length;
  if (data.pictures) return list.replaceChildren(...showPictures(place));
  const chosen = chosenPool();
  const [pool, note] = chosen ? poolWithDocuments(place, chosen) : [null, ""];
  const pattern = data.is_text ? patternOfTerms(topics[place].terms) : null;
  const documents = documentsIn(place, pool);
  byId("documents").hidden = !documents.length && !chosen;
  byId("period").value = chosen ? keyOfPool(chosen) : "";
  fill("documents-title", `Leading ${words.documents}`);
  fill("documents-note", note);
  list.replaceChildren(...documents.map((shown) => documentItem(shown, pattern, Boolean(pool))));
}

function goToDocuments(period) {
  step({ period });
  byId("documents").focus({ preventScroll: true });
  byId("documents").scrollIntoView({ block: "nearest" });
}

function setUpDocuments() {
  const pools = data.documents.length ? mainGrouping.pools : [];
  fill("period", option("", "overall"), pools.map((pool) => option(keyOfPool(pool), `${mainGrouping.column}: ${pool.label}`)));
  byId("period").addEventListener("input", ({ target }) => adjust({ period: target.value }));
}
