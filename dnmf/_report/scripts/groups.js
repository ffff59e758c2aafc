// A topic's shares in the groups of a column of metadata, and in runs of those groups.

const [mainGrouping] = data.groupings; // time, if there is any

const rowsIn = (grouping, { first, stop }) => sum(grouping.rows.slice(first, stop));

// The groups from `first` to `stop` as one. It stands where its middle row does.
function spanOf(grouping, first, stop) {
  const { labels, positions } = grouping;
  const rows = rowsIn(grouping, { first, stop });
  const ends = [labels[first].split(" to ")[0], labels[stop - 1].split(" to ").at(-1)];
  let middle = first;
  while (2 * rowsIn(grouping, { first, stop: middle + 1 }) < rows) middle++;
  return { first, stop, rows, label: stop - first > 1 ? ends.join(" to ") : labels[first], x: positions?.[middle], labelOfX: labels[middle] };
}

const spansBetween = (grouping, edges) => edges.slice(1).map((stop, at) => spanOf(grouping, edges[at], stop));

for (const grouping of data.groupings) {
  grouping.groups = grouping.labels.map((_, at) => spanOf(grouping, at, at + 1));
  grouping.pools = spansBetween(grouping, grouping.pools);
}

// NaN if no row there has a topic.
function shareIn(grouping, place, { first, stop }) {
  let [total, rows] = [0, 0];
  for (let at = first; at < stop; at++) {
    if (grouping.shares[place][at] < 0) continue;
    total += grouping.shares[place][at] * grouping.rows[at];
    rows += grouping.rows[at];
  }
  return (total * data.share_unit) / rows;
}

// These spans with the topic's share. A small one's standing is drawn towards the overall share.
function withShares(grouping, place, spans) {
  const overall = topics[place].share;
  const points = spans.map((span) => {
    const share = shareIn(grouping, place, span);
    const trust = Math.min(span.rows / grouping.least_rows, 1);
    return { ...span, share, standing: overall + trust * (share - overall) };
  });
  return points.filter((point) => point.share >= 0);
}

const pointsOf = (grouping, place) => withShares(grouping, place, grouping.pools);

function pointsOfCurve(curves, place) {
  const shares = curves.levels[place].map((level) => level / 100);
  return curves.labels.map((label, x) => ({ label, x, labelOfX: label, share: shares[x], standing: shares[x] }));
}

const peakOf = (points) => points.reduce((a, b) => (b.standing > a.standing ? b : a), points[0]);

// The periods between which growth can be asked for, from the longest kind to the shortest.
function kindsOfPeriods(grouping) {
  const count = grouping.positions.length;
  const { groups, rows } = grouping;
  const total = rowsIn(grouping, { first: 0, stop: count });
  let middle = 1;
  while (middle < count - 1 && 2 * sum(rows.slice(0, middle)) + rows[middle] < total) middle++;
  const halves = spansBetween(grouping, [0, middle, count]).map((span, at) =>
    ({ ...span, key: at ? "later half" : "earlier half" }));

  const years = grouping.positions.map(Math.floor);
  const firsts = [...years.keys()].filter((at) => years[at] !== years[at - 1]);
  const hasYears = grouping.is_dated && firsts.length > 1 && firsts.length < count;
  const byYear = spansBetween(grouping, [...firsts, count]).map((span) => ({ ...span, label: `${years[span.first]}` }));
  const keyed = (spans) => spans.map((span) => ({ key: span.label, ...span }));
  return { Halves: halves, ...(hasYears && { Years: keyed(byYear) }), Periods: keyed(groups.slice(0, count)) };
}
