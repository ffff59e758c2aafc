// Lines over time or over a number, and bars by group.

const ENOUGH_ROWS = 10; // in a group, for its share to be more than chance
const GROUPS_AT_FIRST = 12;
const CHART_HEIGHT = 190;
const MARGIN = { left: 44, right: 14, top: 8, bottom: 22 };
const WIDTH_FOR_A_TICK = 110;
const MOST_DOTS = 40;

// A topic's groups of one column, without those in which no row has a topic.
function groupsOf(grouping, place) {
  const groups = grouping.labels.map((label, at) => ({
    label,
    rows: grouping.rows[at],
    x: grouping.positions?.[at],
    share: grouping.shares[place][at] * data.share_unit,
  }));
  return groups.filter((group) => group.share >= 0);
}

// The groups that count for a line or a peak. A few stray dates or values would rule either.
function pointsOf(grouping, place) {
  const groups = groupsOf(grouping, place).filter((group) => !grouping.positions || group.x !== undefined);
  const sizes = groups.map((group) => group.rows).sort((a, b) => a - b);
  const enough = Math.min(ENOUGH_ROWS, sizes[Math.floor(sizes.length * 0.75)] / 4);
  return groups.filter((group) => group.rows >= enough);
}

function pointsOfCurve(curves, place) {
  return curves.labels.map((label, x) => ({ label, x, share: curves.levels[place][x] / 100 }));
}

const peakOf = (points) => points.reduce((a, b) => (b.share > a.share ? b : a), points[0]);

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
  const y = scale(0, peakOf(points).share || 1, 30, 1);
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
  return ticks.map(({ x, label }) => ({ x, label: label.replace("week of ", "").slice(0, 16) }));
}

// `level` is drawn as a dashed line. `describe` gives the sentence for the point at the pointer.
function lineChart(points, width, { grouping = null, level = null, describe }) {
  const peak = peakOf(points);
  const top = 1.05 * Math.max(peak.share, level ?? 0) || 1;
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const x = scale(points[0].x, points.at(-1).x, left, right);
  const y = scale(0, top, CHART_HEIGHT - MARGIN.bottom, MARGIN.top);
  const across = (kind, at) => svg("line", { class: kind, x1: left, x2: right, y1: y(at), y2: y(at) });
  const dot = (point, r) => svg("circle", { class: "dot", cx: x(point.x), cy: y(point.share), r });

  const heights = roundTicks(0, top, 4).flatMap((share) => [
    across("grid", share),
    svg("text", { x: left - 6, y: y(share) + 4, "text-anchor": "end" },
      `${Number((100 * share).toPrecision(6))}%`),
  ]);
  const count = Math.max(Math.floor(width / WIDTH_FOR_A_TICK), 2);
  const places = ticksAlong(points, grouping, count).map((tick) => {
    const anchor = x(tick.x) > right - 24 ? "end" : "middle";
    return svg("text", { x: x(tick.x), y: CHART_HEIGHT - 4, "text-anchor": anchor }, tick.label);
  });
  const marker = dot(peak, 4);
  const atRest = `Highest: ${describe(peak)}`;
  const reading = html("p", { class: "reading" }, atRest);
  const chart = svg(
    "svg", { class: "chart", width, height: CHART_HEIGHT, role: "img", "aria-label": atRest },
    heights, places, lineAndArea(points, x, y), level !== null && across("level", level),
    points.length <= MOST_DOTS && points.map((point) => dot(point, 2.5)), marker,
  );

  function show(point, text) {
    marker.setAttribute("cx", x(point.x));
    marker.setAttribute("cy", y(point.share));
    reading.textContent = text;
  }
  chart.addEventListener("pointermove", (event) => {
    const at = event.clientX - chart.getBoundingClientRect().left;
    const distance = (point) => Math.abs(x(point.x) - at);
    const nearest = points.reduce((a, b) => (distance(b) < distance(a) ? b : a));
    show(nearest, describe(nearest));
  });
  chart.addEventListener("pointerleave", () => show(peak, atRest));
  return [reading, chart];
}

function groupTable(groups, longest) {
  const rows = groups.map((group) => html(
    "tr", {},
    html("th", { scope: "row" }, isolated(group.label)),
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
function groupBars(groups, count = GROUPS_AT_FIRST) {
  const longest = largest(groups.map((group) => group.share)) || 1;
  const rest = groups.slice(count);
  const summary = count ? `${whole(rest.length)} more` : "As a table";
  return [
    count > 0 && groupTable(groups.slice(0, count), longest),
    rest.length > 0 && html("details", {}, html("summary", {}, summary), groupTable(rest, longest)),
  ];
}
