// Which topics a query finds, and why some of its words find none.

const { splitting } = data;
const UNSPACED = ["Han", "Hiragana", "Katakana", "Thai", "Lao", "Khmer", "Myanmar"].map((script) => `\\p{scx=${script}}`).join("");
const IN_A_WORD = `(?![${UNSPACED}])[\\p{L}\\p{N}\\p{M}]`;
const IS_IN_A_WORD = new RegExp(IN_A_WORD, "u");
const RUNS = new RegExp(`((?:(?=[\\p{L}\\p{M}])[${UNSPACED}])+)|(?:${IN_A_WORD}|[_\\u200c\\u200d])+`, "gu");

// Without case and accents, so that "cafe" finds "Café".
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f\u00ad]/g, "").normalize("NFC").toLowerCase();

const stopWords = new Set(splitting?.stop_words.map(folded));
const tooCommon = new Set(splitting?.too_common?.map(folded));

// Python's pattern for a token, as far as JavaScript has its syntax.
function tokenPattern(source) {
  const word = "[\\p{L}\\p{N}_]";
  const classes = { w: word, W: "[^\\p{L}\\p{N}_]", b: `(?:(?<=${word})(?!${word})|(?<!${word})(?=${word}))` };
  const plain = source.replace(/^\(\?u\)/, "");
  for (const attempt of [[plain.replace(/\\(.)/g, (whole, name) => classes[name] ?? whole), "giv"], [plain, "gi"]]) {
    try {
      return new RegExp(...attempt);
    } catch {
      // The next attempt knows only ASCII's letters.
    }
  }
  return null;
}

const ownPattern = splitting?.pattern ? tokenPattern(splitting.pattern) : null;

// The words of a text without spaces, as `words.py` gives them; and the pieces that are no words.
function split(piece) {
  if (!splitting) return { found: [piece], dropped: [] };
  const runs = [...piece.matchAll(RUNS)];
  if (ownPattern) {
    const found = [...piece.matchAll(ownPattern)].map((match) => match[1] ?? match[0]).filter(Boolean);
    return { found, dropped: runs.map(([run]) => run).filter((run) => !found.some((word) => word.includes(run))) };
  }
  const [found, dropped] = [[], []];
  for (const [run, unspaced] of runs) {
    const letters = run.match(/\P{M}\p{M}*/gu) ?? [];
    if (unspaced && letters.length > 1) found.push(...letters.slice(1).map((letter, at) => letters[at] + letter));
    else (unspaced || splitting.has_tokenizer || [...run].length > 1 ? found : dropped).push(run);
  }
  return { found, dropped };
}

let linesOfTerms = null; // for each topic, one text with a line for each of its terms

// The first term of a topic that has a word beginning with `wanted`, where `isEnd` holds after it.
function firstMatch(place, wanted, isEnd) {
  const lines = linesOfTerms[place];
  const needsStart = IS_IN_A_WORD.test(wanted[0]);
  for (let at = lines.indexOf(wanted); at >= 0; at = lines.indexOf(wanted, at + 1)) {
    if ((needsStart && IS_IN_A_WORD.test(lines[at - 1])) || !isEnd(lines, at + wanted.length)) continue;
    const line = lines.slice(1, at).split("\n").length - 1;
    const { searched, ranks } = topics[place].terms;
    return { term: searched[line], rank: ranks[line] ?? data.ranked_terms + 1 + line };
  }
  return null;
}

// A word also ends after its English plural.
function endsAWord(lines, at) {
  const ending = /[sxzh]/.test(lines[at - 1]) ? /^(es)?/ : /^s?/;
  const plural = splitting ? ending.exec(lines.slice(at, at + 2))[0] : "";
  return !IS_IN_A_WORD.test(lines[at + plural.length]) || !IS_IN_A_WORD.test(lines[at - 1]);
}

// For each topic a list of matches, or null. If no topic has any, that is null itself.
function matchesOf(wanted, isEnd = endsAWord) {
  const matches = topics.map((_, place) => firstMatch(place, wanted, isEnd));
  return matches.some(Boolean) ? matches.map((match) => match && [match]) : null;
}

const inAllOf = (lists) => topics.map((_, place) => (lists.every((own) => own[place]) ? lists.flatMap((own) => own[place]) : null));

const asDocuments = (limit) => (limit <= 1 && limit % 1 ? `${Number((100 * limit).toPrecision(4))}% of the ${words.documents}` : countedDocuments(limit));

function whyLeftOut(word) {
  if (stopWords.has(word)) return "was left out as too common: it is a stop word";
  return tooCommon.has(word) ? `was left out as too common: it is in over ${asDocuments(splitting.most_documents)}` : null;
}

function whyUnknown() {
  if (!splitting) return `is in no ${words.topic}${data.is_search_complete ? "" : `, or is too rare to be searched`}`;
  const { too_common: known, least_documents: least, most_terms: most } = splitting;
  const limit = most ? `only the ${whole(most)} commonest terms were kept` : least && least !== 1 && `a term must be in ${asDocuments(least)}`;
  const reason = known ? `too rare${limit ? ` (${limit})` : ""}` : "too rare or too common";
  return `is in no topic. If the text has it, it was left out as ${reason}${data.is_search_complete ? "" : ", or is too rare to be searched"}`;
}

// The matches of a piece such as "802.11", or null. `tell` is given each word that is passed over.
function matchesOfPiece(piece, tell) {
  const { found, dropped } = split(piece);
  for (const word of dropped) tell(word, ownPattern ? "does not fit the pattern of a term" : "is too short to be a term");
  const known = [];
  for (const word of found) {
    // Beginnings count only if no topic has the word itself. That of a number means nothing.
    const reason = whyLeftOut(word);
    const matches = !reason && (matchesOf(word) ?? (data.has_names && matchesOf(word, () => true)));
    if (matches) known.push({ word, matches });
    else tell(word, reason ?? whyUnknown());
  }
  if (!known.length) return null;
  const together = inAllOf(known.map(({ matches }) => matches));
  if (together.some(Boolean)) return together;
  const longest = known.reduce((a, b) => (b.word.length > a.word.length ? b : a));
  tell(piece, `is several terms, which no topic has together, so these have “${longest.word}”`);
  return longest.matches;
}

function hasInItsName(topic, phrase) {
  const name = ` ${folded(topic.name ?? "")}`;
  return name.split(phrase).slice(0, -1).some((before) => !IS_IN_A_WORD.test(before.at(-1) ?? " "));
}

// For each topic its matches and their joint rank, or null; and sentences on what was passed over.
function search(query) {
  linesOfTerms ??= topics.map(({ terms }) => `\n${folded(terms.searched.map((term) => term.replaceAll("\n", " ")).join("\n"))}\n`);
  const phrase = folded(query).replaceAll("\n", " ") || query;
  const notes = new Map();
  const isATerm = linesOfTerms.some((lines) => lines.includes(`\n${phrase}\n`));
  let terms = data.image_lines ? [] : (isATerm || phrase.includes(" ") ? matchesOf(phrase) : null);
  if (!terms) {
    const tell = (word, reason) => notes.set(word, `“${word}” ${reason}.`);
    const pieces = phrase.split(/[\s,]+/).filter(Boolean).map((piece) => matchesOfPiece(piece, tell)).filter(Boolean);
    terms = pieces.length ? inAllOf(pieces) : [];
  }
  const matches = topics.map((topic, place) => {
    if (phrase.replace(/^#/, "") === String(topic.id)) return { terms: [], rank: 0 };
    if (hasInItsName(topic, phrase)) return { terms: [], rank: 0.5 };
    return terms[place] ? { terms: terms[place], rank: sum(terms[place].map((match) => match.rank)) } : null;
  });
  const isAnswered = matches.some((match) => match?.rank < 1);
  return { matches, notes: isAnswered ? [] : [...notes.values()] };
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
