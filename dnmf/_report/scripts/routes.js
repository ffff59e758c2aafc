// Shows a view, and follows links, keys and the history.

const SECTIONS = ["list", "map", "edits", "fit"];
const SETTLED_MS = 150; // after which a place on the page is remembered
const pageTitle = document.title;

let shownView = {};

function show(wanted) {
  const earlier = shownView;
  const hasChanged = (...names) => names.some((name) => earlier[name] !== wanted[name]);
  view = shownView = wanted;
  openPlace = placeOfView() ?? null;
  byId("overview").hidden = openPlace !== null;
  byId("topic").hidden = openPlace === null;
  document.title = openPlace === null ? pageTitle : `${kindOf(openPlace)} ${view.topic} · ${pageTitle}`;
  showOverview(hasChanged);
  if (openPlace !== null) showTopic(hasChanged);
}

// Puts the page and the keyboard where a new view begins. `left` is the topic that was open.
function arrive(left) {
  if (openPlace !== null) {
    // A reader who steps through the topics by keyboard stays on that link.
    if (!document.activeElement.matches("#previous:not([hidden]), #next:not([hidden])")) {
      byId("topic-title").focus({ preventScroll: true });
    }
    scrollTo(0, 0);
    if (view.period) byId("documents").scrollIntoView({ block: "nearest" });
  } else if (view.section === "list" && overview.order.includes(left)) {
    focusRow(left);
  } else if (SECTIONS.includes(view.section) || view.topic || view.search) {
    const section = byId(SECTIONS.includes(view.section) ? view.section : "list");
    section?.focus({ preventScroll: true });
    section?.scrollIntoView({ block: view.section ? "start" : "nearest" });
  }
}

// After Back, Forward or a reload, the entry of the history knows its place on the page.
function followAddress() {
  const left = openPlace;
  show({ ...PLAIN_VIEW, ...partOfView(location.hash) });
  if (!history.state) return arrive(left);
  const focused = openPlace === null ? rowsOfTopics[left]?.querySelector("a") : byId("topic-title");
  focused?.focus({ preventScroll: true });
  scrollTo(0, history.state.top);
}

// A link names one part of the view. This adds what must change along with that.
function changesFor(hash) {
  const given = partOfView(hash);
  if ("period" in given) return given;
  const parts = { topic: "", period: "", section: "", ...given };
  if ("search" in given) return { ...parts, mark: "", sort: "", reversed: "" };
  const place = "topic" in given ? placeOfId.get(Number(given.topic)) : openPlace;
  const mayBeFolded = place != null && !isFiltered();
  return mayBeFolded ? { ...parts, open: asOpen([...unfoldedPlaces(), ...ancestorsOf(place)]) } : parts;
}

function follow(hash) {
  const { period } = partOfView(hash);
  if (period) return goToDocuments(period);
  const left = openPlace;
  step(changesFor(hash));
  arrive(left);
  remember();
}

// A link that is copied, or opened in a new tab, must have the whole view. It gets that just before.
const widened = new WeakMap();

function ownPart(link) {
  const { part, wide } = widened.get(link) ?? {};
  return link.getAttribute("href") === wide ? part : link.getAttribute("href");
}

function widen(link) {
  const part = ownPart(link);
  const wide = `#${addressOf({ ...view, ...changesFor(part) }).split("#")[1]}`;
  widened.set(link, { part, wide });
  link.setAttribute("href", wide);
}

for (const kind of ["click", "auxclick", "contextmenu", "dragstart"]) {
  document.addEventListener(kind, (event) => {
    const link = event.target.closest?.("a[href^='#']");
    const wantsNewTab = (event.ctrlKey || event.metaKey || event.shiftKey) && window === parent;
    if (!link) return;
    if (kind !== "click" || wantsNewTab) return widen(link);
    event.preventDefault();
    follow(ownPart(link));
  });
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Escape" && openPlace !== null) follow(linkTo("section", "list"));
  if (event.key === "/" && !event.target.matches("input[type=search], input[type=text], textarea")) {
    event.preventDefault();
    if (openPlace !== null) step({ topic: "", period: "" });
    byId("search").focus();
    byId("search").select();
  }
});

let settling;
addEventListener("scroll", () => {
  clearTimeout(settling);
  settling = setTimeout(remember, SETTLED_MS);
});
addEventListener("popstate", followAddress);
history.scrollRestoration = "manual";

setUpOverview();
setUpTopic();
setUpEdits();
followAddress();
