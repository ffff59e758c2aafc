// What is remarkable about a topic: its flaws, and how it has changed since the last run.

const { changes } = data;
const moveOf = (moves, place) => moves?.find((move) => move.topic === place);

// "twin of 7" is of the kind "twin".
const kindsOfMarks = topics.map((topic) => [
  ...topic.marks.map(({ label }) => label.replace(/ (of|to) \d+$/, "")),
  ...(topic.seeds.length ? ["seeded"] : []),
]);
for (const place of changes?.new ?? []) kindsOfMarks[place].push("new");
for (const kind of ["rising", "falling"]) {
  for (const move of changes?.[kind] ?? []) kindsOfMarks[move.topic].push(kind);
}

function hasMark(place, kind) {
  const isFlawed = topics[place].marks.length > 0;
  if (kind === "flawed" || kind === "sound") return isFlawed === (kind === "flawed");
  return kindsOfMarks[place].includes(kind);
}

// The kinds by which the overview can be filtered, with their numbers of topics.
function countsOfMarks() {
  const ofFlaws = topics.some((topic) => topic.marks.length) ? ["flawed", "sound"] : [];
  const kinds = [...ofFlaws, ...new Set(kindsOfMarks.flat().sort())];
  return kinds.map((kind) => [kind, topics.filter((_, place) => hasMark(place, kind)).length]);
}

function changeOf(place) {
  const since = changes?.since ? ["the run ", isolated(changes.since)] : ["the result that this fit started from"];
  const said = (kind, ...sentence) => [html("span", { class: `mark ${kind}` }, kind), " ", ...sentence];
  if (kindsOfMarks[place].includes("new")) return said("new", "It has come up since ", ...since, ".");
  const kind = ["rising", "falling"].find((own) => kindsOfMarks[place].includes(own));
  if (!kind) return [];
  const [before, after] = ["before", "after"].map((when) => percent(moveOf(changes[kind], place)[when]));
  return changes.added_rows
    ? said(kind, `It makes up ${after} of the ${countedDocuments(changes.added_rows)} added since `, ...since, `, and ${before} of the earlier ones.`)
    : said(kind, `Its share is ${after}, and was ${before} in `, ...since, ".");
}

// What has become of an id that no topic of this page has.
function fateOf(given) {
  const id = /^\d+$/.test(given) ? Number(given) : Infinity;
  const subject = `${capitalized(words.topic)} ${id}`;
  const head = data.edits.merge.find((group) => group.includes(id))?.[0];
  const retired = changes?.retired.find((topic) => topic.id === id);
  if (retired) {
    const title = retired.name ? [retired.name] : data.image_lines ? [] : retired.terms;
    const since = changes.since ? [" since the run ", isolated(changes.since)] : [];
    return [`${subject} was retired`, ...since, ...(title.length ? [". It was: ", ...listed(title)] : []), "."];
  }
  if (placeOfId.has(head)) return [`${subject} is merged into `, called(head), "."];
  if (data.parts[id]) return [`${subject} is split into `, ...data.parts[id].flatMap((part, at) => [at ? "; " : "", called(part)]), "."];
  if (data.hidden.includes(id)) return [`${subject} is hidden.`];
  return [id < data.next_id ? `${subject} was retired in an earlier run.` : `This result has no such ${words.topic}.`];
}
