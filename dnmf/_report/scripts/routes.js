// The address after # says what is shown: topic=ID, search=TERM or section=NAME.

const pageTitle = document.title;

function showOverview(wanted) {
  const left = openPlace;
  openPlace = null;
  document.title = pageTitle;
  if (wanted.has("search")) {
    byId("search").value = wanted.get("search");
    showMatches();
    byId("search").focus();
    return;
  }
  const name = wanted.get("section");
  if (overview.order.includes(left) && [null, "list"].includes(name)) {
    focusRow(left);
  } else if (["list", "map", "edits", "fit"].includes(name)) {
    byId(name)?.focus({ preventScroll: true });
    byId(name)?.scrollIntoView();
  }
}

function route() {
  const wanted = new URLSearchParams(location.hash.slice(1));
  const place = topics.findIndex((topic) => String(topic.id) === wanted.get("topic"));
  byId("overview").hidden = place >= 0;
  byId("topic").hidden = place < 0;
  if (place < 0) {
    showOverview(wanted);
    if (wanted.has("topic")) byId("found").textContent = `This result has no such ${words.topic}.`;
    return;
  }
  showTopic(place);
  document.title = `${kindOf(place)} ${topics[place].id} · ${pageTitle}`;
  // A reader who steps through the topics by keyboard stays on that link.
  if (!document.activeElement.matches("#previous:not([hidden]), #next:not([hidden])")) {
    byId("topic-title").focus({ preventScroll: true });
  }
  scrollTo(0, 0);
}

function go(hash) {
  if (location.hash === hash) route();
  else location.hash = hash;
}

// In a notebook's frame, a plain link would lead to the notebook's own address.
document.addEventListener("click", (event) => {
  const link = event.target.closest("a");
  const wantsNewTab = event.ctrlKey || event.metaKey || event.shiftKey;
  if (!link || (wantsNewTab && window === parent)) return;
  event.preventDefault();
  go(link.getAttribute("href"));
});

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "Escape" && openPlace !== null) go(linkTo("section", "list"));
  if (event.key === "/" && !event.target.matches("input[type=search], input[type=text], textarea")) {
    event.preventDefault();
    go(linkTo("search", byId("search").value));
  }
});

setUpOverview();
setUpTopic();
setUpEdits();
addEventListener("hashchange", route);
route();
