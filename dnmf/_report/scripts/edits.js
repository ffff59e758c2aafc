// A reader's edits. They begin as the result's own, and are saved as the file that a job takes.

const { edits } = data;
const groupOf = (id) => edits.merge.find((group) => group.includes(id)) ?? [id];
// A seed set's name comes back when the reader's own is taken away.
const namesOfSeeds = topics.map(({ id, name }) => (groupOf(id).some((own) => edits.names[own]) ? null : name));

// The same text as `Edits.as_toml` gives.
function editsAsToml() {
  const list = (items) => `[${items.map((item) => (Array.isArray(item) ? list(item) : item)).join(", ")}]`;
  const value = (given) => JSON.stringify(given.toWellFormed?.() ?? given).replaceAll("\x7f", "\\u007f");
  const table = (key) => ["", `[${key}]`, ...Object.entries(edits[key]).map(([id, own]) => `${id} = ${value(own)}`)];
  return [`merge = ${list(edits.merge)}`, `hide = ${list(edits.hide)}`, ...table("names"), ...table("split"), ""].join("\n");
}

let savedText = editsAsToml();

function rename(id, name) {
  for (const member of groupOf(id)) delete edits.names[member];
  if (name) edits.names[groupOf(id)[0]] = name;
}

function setHidden(id, isHidden) {
  edits.hide = edits.hide.filter((other) => !groupOf(id).includes(other));
  if (isHidden) edits.hide.push(id);
}

// A topic takes along those that the result has merged into it.
function mergeInto({ id, merged }, target) {
  const own = groupOf(id).filter((member) => member === id || merged.includes(member));
  const rest = groupOf(id).filter((member) => !own.includes(member));
  const others = edits.merge.filter((group) => !group.includes(id) && !group.includes(target));
  const joined = target === null ? [] : rest.includes(target) ? rest : groupOf(target);
  const groups = [...others, ...(joined === rest ? [] : [rest]), [...joined, ...own]];
  edits.merge = groups.filter((group) => group.length > 1);
}

function called(id) {
  if (placeOfId.has(id)) return linkToTopic(placeOfId.get(id), 3);
  return html("span", {}, html("b", {}, `${id} `), isolated(data.unshown[id] ?? ""));
}

function editItem(content, undo) {
  const button = html("button", { type: "button" }, "Undo");
  button.addEventListener("click", () => {
    undo();
    showEdits();
    byId("edits").focus({ preventScroll: true });
  });
  return html("li", {}, content, " ", button);
}

function editItems() {
  const joined = (group) => group.flatMap((id, at) => [at ? " and " : "", called(id)]);
  return [
    ...Object.entries(edits.names).map(([id, name]) =>
      editItem([html("b", {}, `${id} `), "is named ", isolated(name)], () => delete edits.names[id])),
    ...edits.merge.map((group) =>
      editItem([...joined(group), " are merged"], () => edits.merge.splice(edits.merge.indexOf(group), 1))),
    ...edits.hide.map((id) => editItem([called(id), " is hidden"], () => setHidden(id, false))),
    ...Object.entries(edits.split).map(([id, count]) =>
      editItem([html("b", {}, `${id} `), `is split into ${count}`], () => delete edits.split[id])),
  ];
}

function showEditsInRow(place) {
  const topic = topics[place];
  const group = groupOf(topic.id);
  const row = rowsOfTopics[place];
  topic.name = group.map((id) => edits.names[id]).find(Boolean) ?? namesOfSeeds[place];
  for (const old of row.querySelectorAll(".name, .pending")) old.remove();
  if (topic.name) row.querySelector("a > span").prepend(html("b", { class: "name", dir: "auto" }, topic.name));
  const labels = [
    group.some((id) => edits.hide.includes(id)) && "to be hidden",
    group[0] !== topic.id && `to be merged into ${group[0]}`,
  ];
  row.cells[1].append(...labels.filter(Boolean).map((label) => html("span", { class: "mark pending" }, label)));
}

function showEdits() {
  topics.forEach((_, place) => showEditsInRow(place));
  const items = editItems();
  const isUnsaved = editsAsToml() !== savedText;
  fill("edit-list", items);
  byId("edit-text").value = editsAsToml();
  byId("edits").hidden = byId("to-edits").hidden = !items.length && !isUnsaved;
  byId("to-edits").textContent = isUnsaved ? "Edits (unsaved)" : "Edits";
  const link = html("a", { href: linkTo("section", "edits") }, "Save the edits");
  fill("edit-state", isUnsaved ? [link, " when you are done."] : []);
  if (openPlace !== null) showTitle(openPlace);
}

function showEditForm() {
  if (openPlace === null || !byId("edit").open) return;
  const { id, level, name } = topics[openPlace];
  const group = groupOf(id);
  const optionFor = (place) => option(topics[place].id, `${topics[place].id} ${titleOf(place, 3).join(", ")}`);
  const nearest = topics[openPlace].neighbours.map(([place]) => place);
  const others = new Set([...nearest, ...ofLevel(level)].filter((place) => place !== openPlace));
  fill("edit-merge", option("", "none"), [...others].map(optionFor));
  byId("edit-merge").value = group[0] === id ? "" : group[0];
  byId("edit-name").value = name ?? "";
  byId("edit-hide").checked = group.some((member) => edits.hide.includes(member));
}

function saveEdits() {
  savedText = editsAsToml();
  const href = URL.createObjectURL(new Blob([savedText], { type: "application/toml" }));
  html("a", { href, download: "edits.toml" }).click();
  showEdits();
}

function setUpEdits() {
  const handlers = {
    "edit-name": (topic, { value }) => rename(topic.id, value.trim()),
    "edit-merge": (topic, { value }) => mergeInto(topic, value ? Number(value) : null),
    "edit-hide": (topic, { checked }) => setHidden(topic.id, checked),
  };
  for (const [id, change] of Object.entries(handlers)) {
    byId(id).addEventListener("input", ({ target }) => {
      change(topics[openPlace], target);
      showEdits();
    });
  }
  byId("edit").addEventListener("toggle", showEditForm);
  byId("save-edits").addEventListener("click", saveEdits);
  addEventListener("beforeunload", (event) => editsAsToml() !== savedText && event.preventDefault());
  showEdits();
}
