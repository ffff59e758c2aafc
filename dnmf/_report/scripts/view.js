// The view: all that a reader has chosen. The address after # holds it, and the page follows it.
// Groups and periods go by their labels, so that a link still holds on a later night.

const PLAIN_VIEW = {
  search: "",
  sort: "", // the best match, or else the share
  reversed: "",
  from: "", // the two periods between which growth is measured
  to: "",
  group: "", // whose shares are shown
  mark: "",
  open: "", // the ids of the unfolded areas
  all: "", // whether all rows are laid out
  zoom: "1",
  slider: byId("relevance")?.defaultValue ?? "",
  section: "",
  topic: "",
  period: "", // whose documents the topic lists
};

let view = PLAIN_VIEW;

function partOfView(hash) {
  const given = [...new URLSearchParams(hash.slice(1))];
  return Object.fromEntries(given.filter(([name]) => Object.hasOwn(PLAIN_VIEW, name)));
}

// In a notebook's frame, a bare # would stand for the notebook's own address.
function addressOf(wanted) {
  const chosen = Object.entries(wanted).filter(([name, value]) => value !== PLAIN_VIEW[name]);
  return `${location.href.split("#")[0]}#${new URLSearchParams(chosen)}`;
}

// Writes the view and the place on the page into the present entry of the history.
function remember() {
  try {
    history.replaceState({ top: scrollY }, "", addressOf(view));
  } catch {
    // A browser refuses too many writes in a row. The next one makes up for it.
  }
}

// A control changes the view in place, and Back passes over that.
function adjust(parts) {
  show({ ...view, ...parts });
  remember();
}

// A link is a step, which Back undoes.
function step(parts) {
  remember();
  const wanted = { ...view, ...parts };
  if (addressOf(wanted) !== addressOf(view)) history.pushState(null, "", addressOf(wanted));
  show(wanted);
}
