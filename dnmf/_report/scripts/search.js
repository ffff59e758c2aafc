// Which topics a query finds.

// Without case and accents, so that "cafe" finds "Café".
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

let foldedTerms = null;

function bestMatch(place, word, isWhole) {
  const at = foldedTerms[place].findIndex((term) => (isWhole ? term === word : term.includes(word)));
  if (at < 0) return null;
  const { searched, ranks } = topics[place].terms;
  return { term: searched[at], rank: ranks[at] ?? data.ranked_terms + 1 + at };
}

// Each topic's match for one word. Parts of terms count only if no topic has the word itself.
function matchesOf(word) {
  const ofWhole = topics.map((_, place) => bestMatch(place, word, true));
  const isEnough = ofWhole.some(Boolean) || !data.has_names; // part of a number means nothing
  return isEnough ? ofWhole : topics.map((_, place) => bestMatch(place, word, false));
}

// For each topic its matches and their joint rank, or null. A query is one term, or several words.
function search(query) {
  foldedTerms ??= topics.map((topic) => topic.terms.searched.map(folded));
  const phrase = folded(query);
  const parts = phrase.split(/[\s,]+/).filter(Boolean);
  const ofPhrase = matchesOf(phrase);
  const ofWords = parts.length && !ofPhrase.some(Boolean) ? parts.map(matchesOf) : [ofPhrase];
  return topics.map((topic, place) => {
    if (phrase.replace(/^#/, "") === String(topic.id)) return { terms: [], rank: 0 };
    if (topic.name && folded(topic.name).includes(phrase)) return { terms: [], rank: 0.5 };
    const terms = ofWords.map((matches) => matches[place]);
    if (terms.includes(null)) return null;
    return { terms, rank: terms.reduce((sum, match) => sum + match.rank, 0) };
  });
}

// Says where the matched terms stand that the overview does not list.
function unlistedMatches(place, found) {
  const unlisted = found?.terms.filter(({ term }) => !topics[place].terms.leading.includes(term));
  return (unlisted ?? []).flatMap(({ term, rank }, at) => [
    at ? "; " : "",
    html("b", {}, isolated(term)),
    rank > data.ranked_terms
      ? ` is a minor ${words.term} here`
      : ` is its ${ordinal(rank)} heaviest ${words.term}`,
  ]);
}
