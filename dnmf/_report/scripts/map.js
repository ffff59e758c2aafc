// The map of the topics. The table has the same links, so the keyboard passes over these.

const MAP_MARGIN = 38;
const CIRCLES_SHARE_OF_MAP = 0.045;
const MOST_THUMBNAILS = 100;
const MOST_LONG_LABELS = 60;
const LONGEST_LABEL = 14;
const LETTER_WIDTH = 6.6;
const LINE_HEIGHT = 14;

const imageOf = (place) => rowsOfTopics[place].querySelector("img");

// The longer label first.
function labelsOf({ id, name, terms }) {
  if (name) return [[...name].slice(0, 2 * LONGEST_LABEL).join("")];
  if (!data.has_names || data.image_lines || !terms.leading.length) return [`${id}`];
  const first = terms.leading.slice(0, 2).map((term) => [...term].slice(0, LONGEST_LABEL).join(""));
  return topics.length > MOST_LONG_LABELS ? [first[0]] : [first.join(", "), first[0]];
}

function overlap(a, b) {
  return a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
}

function boxAround(x, y, halfWidth, halfHeight) {
  return { left: x - halfWidth, right: x + halfWidth, top: y - halfHeight, bottom: y + halfHeight };
}

// Where this text could stand: below a circle, above it, or at either side.
function boxesFor(text, { x, y, radius }, width) {
  const half = (LETTER_WIDTH * text.length) / 2 + 2;
  const inside = Math.min(Math.max(x, half), width - half);
  const aside = radius + half + 1;
  const over = radius + LINE_HEIGHT / 2 + 1;
  const centres = [[inside, y + over], [inside, y - over], [x + aside, y], [x - aside, y]];
  const boxes = centres.map((centre) => ({ text, ...boxAround(...centre, half, LINE_HEIGHT / 2) }));
  return boxes.filter((box) => box.left >= 0 && box.right <= width);
}

// A label that covers none of those `taken`, and if possible none of the `circles`.
function placedLabel(node, taken, circles, width) {
  const isClearOf = (others) => (box) => !others.some((other) => overlap(box, other));
  const texts = labelsOf(topics[node.place]);
  const free = texts.flatMap((text) => boxesFor(text, node, width)).filter(isClearOf(taken));
  const box = free.find(isClearOf(circles)) ?? free.find(({ text }) => text === texts.at(-1));
  if (!box) return null;
  taken.push(box);
  const x = (box.left + box.right) / 2;
  return svg("text", { x, y: box.bottom - 3, "text-anchor": "middle" }, box.text);
}

function nodeShape({ place, x, y, radius }, showsImages) {
  if (!showsImages) return svg("circle", { cx: x, cy: y, r: radius });
  const side = 2 * radius;
  const href = imageOf(place).src;
  return svg("image", { href, x: x - radius, y: y - radius, width: side, height: side });
}

// `shares` size the circles. Topics that are not `isFound` are drawn faintly, and get no label.
function drawMap(shares, isFound) {
  const frame = byId("map-window");
  if (!frame?.offsetWidth) return;
  const zoom = Number(byId("zoom").value); // which the control has kept within its bounds
  const [width, height] = [zoom * frame.offsetWidth, zoom * frame.offsetHeight];
  const showsImages = topics.length <= MOST_THUMBNAILS && imageOf(0) !== null;
  const area = (CIRCLES_SHARE_OF_MAP * width * height * (showsImages ? 4 : 1)) / zoom;
  const nodes = topics.map((topic, place) => ({
    place,
    x: MAP_MARGIN + topic.place[0] * (width - 2 * MAP_MARGIN),
    y: MAP_MARGIN + topic.place[1] * (height - 2 * MAP_MARGIN),
    radius: Math.min(Math.max(Math.sqrt((area * shares[place]) / Math.PI), 2.5), MAP_MARGIN - 16),
  }));

  const lines = nodes.flatMap((from) =>
    topics[from.place].neighbours.slice(0, 1).map(([place, cosine]) => {
      const to = nodes[place];
      const opacity = 0.25 + 0.75 * cosine;
      return svg("line", { x1: from.x, y1: from.y, x2: to.x, y2: to.y, opacity });
    }));
  const link = (node, content) => {
    const topic = topics[node.place];
    const classes = `${topic.marks.length ? "marked" : ""} ${isFound(node.place) ? "" : "passed-over"}`;
    const title = `${topic.id}: ${titleOf(node.place, 6).join(", ")}`;
    const attributes = { href: linkTo("topic", topic.id), class: classes, tabindex: -1 };
    return svg("a", attributes, svg("title", {}, title), content);
  };
  const largestFirst = [...nodes].sort((a, b) => b.radius - a.radius);
  const taken = [];
  const circles = nodes.map(({ x, y, radius }) => boxAround(x, y, radius, radius));
  const mostLabels = (width * height) / 4000;
  const labels = largestFirst.filter((node) => isFound(node.place)).map((node) => {
    const label = taken.length < mostLabels && placedLabel(node, taken, circles, width);
    return label && link(node, label);
  });
  const shapes = largestFirst.map((node) => link(node, nodeShape(node, showsImages)));

  const centre = [
    (frame.scrollLeft + frame.clientWidth / 2) / frame.scrollWidth,
    (frame.scrollTop + frame.clientHeight / 2) / frame.scrollHeight,
  ];
  const about = { width, height, role: "img", "aria-label": `A map of the ${words.topics}` };
  frame.style.overflow = zoom > 1 ? "auto" : "hidden";
  frame.replaceChildren(svg("svg", about, lines, shapes, labels));
  frame.scrollTo(centre[0] * width - frame.clientWidth / 2, centre[1] * height - frame.clientHeight / 2);
}
