// Lines over time or over a number, and bars by group.

const GROUPS_AT_FIRST = 12;
const CHART_HEIGHT = 190;
const SIZES_HEIGHT = 30; // of the bars below a line, which show each point's number of rows
const MARGIN = { left: 44, right: 14, top: 8, bottom: 22 };
const WIDTH_FOR_A_TICK = 110;
const MOST_DOTS = 40;

function scale(low, high, from, to) {
  return (value) => from + (to - from) * (high > low ? (value - low) / (high - low) : 0.5);
}

function roundTicks(low, high, count, leastStep = 0) {
  const least = Math.max((high - low) / count, leastStep) || 1;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length }, (_, at) => Number(((first + at) * step).toPrecision(12)));
}

function lineAndArea(points, x, y) {
  const path = points.map((point) => `${x(point.x).toFixed(1)} ${y(point.share).toFixed(1)}`).join("L");
  const area = `M${x(points[0].x)} ${y(0)}L${path}V${y(0)}Z`;
  return [svg("path", { class: "area", d: area }), svg("path", { class: "line", d: `M${path}` })];
}

function sketch(points) {
  const x = scale(points[0].x, points.at(-1).x, 0, 200);
  const y = scale(0, largest(points.map((point) => point.share)) || 1, 30, 1);
  const frame = { viewBox: "0 0 200 30", preserveAspectRatio: "none", "aria-hidden": true };
  return svg("svg", frame, lineAndArea(points, x, y));
}

// Round numbers where the positions mean something to a reader, and else some points' labels.
function ticksAlong(points, grouping, count) {
  const [low, high] = [points[0].x, points.at(-1).x];
  if (grouping && (!grouping.is_dated || high - low > 3)) {
    return roundTicks(low, high, count, grouping.is_time ? 1 : 0).map((x) => ({ x, label: `${x}` }));
  }
  const gap = (high - low) / count;
  const ticks = [];
  for (const point of points) {
    if (!ticks.length || point.x - ticks.at(-1).x >= gap) ticks.push(point);
  }
  return ticks.map(({ x, labelOfX }) => ({ x, label: labelOfX.replace("week of ", "").slice(0, 16) }));
}

// `level` is drawn as a dashed line. `describe` gives the sentence for the point at the pointer,
// and `choose` is called with a point that is clicked.
function lineChart(points, width, { grouping = null, level = null, describe, choose = null }) {
  const peak = peakOf(points);
  const top = 1.05 * Math.max(peak.share, level ?? 0) || 1;
  const height = CHART_HEIGHT + (grouping ? SIZES_HEIGHT : 0);
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const x = scale(points[0].x, points.at(-1).x, left, right);
  const y = scale(0, top, CHART_HEIGHT - MARGIN.bottom, MARGIN.top);
  const across = (kind, at) => svg("line", { class: kind, x1: left, x2: right, y1: y(at), y2: y(at) });
  const dot = (point, r) => svg("circle", { class: "dot", cx: x(point.x), cy: y(point.share), r });
  const onTheAxis = (at, text) => svg("text", { x: left - 6, y: at, "text-anchor": "end" }, text);

  const heights = roundTicks(0, top, 4).flatMap((share) =>
    [across("grid", share), onTheAxis(y(share) + 4, `${Number((100 * share).toPrecision(6))}%`)]);
  const count = Math.max(Math.floor(width / WIDTH_FOR_A_TICK), 2);
  const places = ticksAlong(points, grouping, count).map((tick) => {
    const anchor = x(tick.x) > right - 24 ? "end" : "middle";
    return svg("text", { x: x(tick.x), y: CHART_HEIGHT - 4, "text-anchor": anchor }, tick.label);
  });
  const tall = scale(0, largest(points.map((point) => point.rows)), height, CHART_HEIGHT + 4);
  const thickness = Math.min((right - left) / points.length / 2, 8);
  const sizes = points.map((point) => svg("line", {
    class: "size", x1: x(point.x), x2: x(point.x), y1: height, y2: tall(point.rows), "stroke-width": thickness,
  }));
  const marker = dot(peak, 4);
  const atRest = `Highest: ${describe(peak)}`;
  const reading = html("p", { class: "reading" }, atRest);
  const chart = svg(
    "svg", { class: choose ? "chart with-documents" : "chart", width, height, role: "img", "aria-label": atRest },
    heights, places, lineAndArea(points, x, y), level !== null && across("level", level),
    points.length <= MOST_DOTS && points.map((point) => dot(point, 2.5)), marker,
    grouping && [...sizes, onTheAxis(height - 4, "size")],
  );

  function mark(point, text) {
    marker.setAttribute("cx", x(point.x));
    marker.setAttribute("cy", y(point.share));
    reading.textContent = text;
  }
  function nearestTo(event) {
    const at = event.clientX - chart.getBoundingClientRect().left;
    const distance = (point) => Math.abs(x(point.x) - at);
    return points.reduce((a, b) => (distance(b) < distance(a) ? b : a));
  }
  chart.addEventListener("pointermove", (event) => mark(nearestTo(event), describe(nearestTo(event))));
  chart.addEventListener("pointerleave", () => mark(peak, atRest));
  chart.addEventListener("click", (event) => choose?.(nearestTo(event)));
  return [reading, chart];
}

function groupTable(groups, longest, titleOfGroup) {
  const rows = groups.map((group) => html(
    "tr", {},
    html("th", { scope: "row" }, titleOfGroup(group)),
    bar(group.share / longest),
    html("td", { class: "number" }, percent(group.share)),
    html("td", { class: "number faint" }, whole(group.rows)),
  ));
  const headings = html(
    "tr", {},
    html("td"),
    html("th", { scope: "col", colspan: 2 }, "Share"),
    html("th", { scope: "col", class: "number" }, "Group size"),
  );
  return html("table", { class: "bars" }, html("thead", {}, headings), html("tbody", {}, rows));
}

// Bars for these groups. All after the first `count` are folded away.
function groupBars(groups, titleOfGroup, count = GROUPS_AT_FIRST) {
  const longest = largest(groups.map((group) => group.share)) || 1;
  const rest = groups.slice(count);
  const summary = count ? `${whole(rest.length)} more` : "As a table";
  return [
    count > 0 && groupTable(groups.slice(0, count), longest, titleOfGroup),
    rest.length > 0 && html("details", {}, html("summary", {}, summary), groupTable(rest, longest, titleOfGroup)),
  ];
}
