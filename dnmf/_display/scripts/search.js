// Which topics a query finds.

const PARTIAL_MATCH = 1e6; // added to the rank of a term that only contains the query

// Without case and accents, so that "cafe" finds "Café".
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

let foldedTerms = null;

function bestMatch(place, word) {
  const terms = foldedTerms[place];
  const exact = terms.indexOf(word);
  // Part of a column's number means nothing.
  const at = exact >= 0 || !data.has_names ? exact : terms.findIndex((term) => term.includes(word));
  if (at < 0) return null;
  return { term: topics[place].terms.searched[at], rank: at + (exact < 0 ? PARTIAL_MATCH : 0) };
}

function matchesOfAll(place, queried) {
  const matches = queried.map((word) => bestMatch(place, word));
  if (matches.includes(null)) return null;
  const rank = matches.reduce((sum, match) => sum + match.rank, 0);
  return { terms: matches.map((match) => match.term), rank };
}

// For each topic its matching terms and their rank, or null. A query is one term, or several words.
function search(query) {
  foldedTerms ??= topics.map((topic) => topic.terms.searched.map(folded));
  const phrase = folded(query);
  const queried = phrase.split(/[\s,]+/).filter(Boolean);
  return topics.map((topic, place) => {
    if (phrase.replace(/^#/, "") === String(topic.id)) return { terms: [], rank: -1 };
    return matchesOfAll(place, [phrase]) ?? (queried.length ? matchesOfAll(place, queried) : null);
  });
}
