// The page's data, and the making of elements. All scripts are joined into one module.
// The data's fields are those of `Report` in records.py.

const data = JSON.parse(document.getElementById("data").textContent);
const { topics, words } = data;
const byId = (id) => document.getElementById(id);

const SVG = new DOMParser().parseFromString("<svg></svg>", "text/html").body.firstChild.namespaceURI;

// A string among the children becomes a text node, so users' text is never read as markup.
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child !== null && child !== false));
  return element;
}

function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS(SVG, tag), attributes, children);
}

function fill(id, ...children) {
  byId(id).replaceChildren();
  filled(byId(id), {}, children);
}

const option = (value, text) => html("option", { value }, text);

// Keeps right-to-left text from reordering what stands around it.
const isolated = (text) => html("bdi", {}, text);

const listed = (names) => names.flatMap((name, at) => [at ? ", " : "", isolated(name)]);

const linkTo = (name, value) => `#${new URLSearchParams({ [name]: value })}`;

const percent = (share) => `${(100 * share).toFixed(share > 0 && share < 0.01 ? 2 : 1)}%`;

const whole = (number) => number.toLocaleString("en");

const counted = (number, one, several) => `${whole(number)} ${number === 1 ? one : several}`;

const countedDocuments = (number) => counted(number, words.document, words.documents);

const sum = (values) => values.reduce((total, value) => total + value, 0);

const ordinals = new Intl.PluralRules("en", { type: "ordinal" });
const ENDINGS = { one: "st", two: "nd", few: "rd", other: "th" };
const ordinal = (number) => whole(number) + ENDINGS[ordinals.select(number)];

const capitalized = (word) => word[0].toUpperCase() + word.slice(1);

const largest = (values) => values.reduce((most, value) => Math.max(most, value), -Infinity);

function bar(length) {
  const style = `width: ${(100 * length).toFixed(1)}%`;
  return html("td", { class: "track" }, html("div", { class: "bar", style }));
}

function whenResized(element, redraw) {
  let drawnWidth = 0;
  new ResizeObserver(() => {
    if (element.offsetWidth && element.offsetWidth !== drawnWidth) {
      drawnWidth = element.offsetWidth;
      requestAnimationFrame(redraw);
    }
  }).observe(element);
}
