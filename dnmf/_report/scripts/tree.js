// The tree of the topics. A flat result is one with a single level.

const placeOfId = new Map(topics.map((topic, place) => [topic.id, place]));
const parentOf = (place) => placeOfId.get(topics[place].parent);
const childrenOf = topics.map(() => []);
topics.forEach((_, place) => childrenOf[parentOf(place)]?.push(place));

const placeOfView = () => (/^\d+$/.test(view.topic) ? placeOfId.get(Number(view.topic)) : undefined);

const unfoldedPlaces = () => new Set(view.open.split("-").filter(Boolean).map((id) => placeOfId.get(Number(id))));

const asOpen = (places) => [...new Set(places)].flatMap((place) => topics[place]?.id ?? []).join("-");

const leavesOf = (place) => (childrenOf[place].length ? childrenOf[place].flatMap(leavesOf) : [place]);

const ofLevel = (level) => [...topics.keys()].filter((place) => topics[place].level === level);

const kindOf = (place) => (childrenOf[place].length ? "Area" : capitalized(words.topic));

function ancestorsOf(place) {
  const parent = parentOf(place);
  return parent === undefined ? [] : [...ancestorsOf(parent), parent];
}

// These topics in order, each followed by its children if it is unfolded.
function unfoldedFrom(places, unfolded, compare) {
  return [...places].sort(compare).flatMap((place) =>
    [place, ...(unfolded.has(place) ? unfoldedFrom(childrenOf[place], unfolded, compare) : [])]);
}

// The name that a topic has been given, or else its first terms. Those of an image are only pixels.
function titleOf(place, count) {
  const { name, terms } = topics[place];
  return name ? [name] : data.image_lines ? [] : terms.leading.slice(0, count);
}

function linkToTopic(place, count = 5) {
  const { id } = topics[place];
  return html("a", { href: linkTo("topic", id) }, html("b", {}, `${id} `), listed(titleOf(place, count)));
}

function foldingButton(place) {
  const children = counted(childrenOf[place].length, words.topic, words.topics);
  const button = html("button", { type: "button", class: "fold", "aria-label": `${children} of ${topics[place].id}` });
  button.addEventListener("click", () => {
    const unfolded = unfoldedPlaces();
    if (!unfolded.delete(place)) unfolded.add(place);
    adjust({ open: asOpen(unfolded) });
    button.focus({ preventScroll: true });
  });
  return button;
}
