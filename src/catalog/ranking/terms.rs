//! Text as search terms.

use rust_stemmers::{Algorithm, Stemmer};

/// English function words. They say nothing of a tool, and in short descriptions they are too rare for BM25 to notice.
const FUNCTION_WORDS: &str = "a about after also an and any are as at be been before but by can could did do does for from \
    had has have he her him his how i if in into is it its may me might must my of on or our please shall she should so \
    some such than that the their them then there these they this those to too us was we were what when where which \
    while who whom why will with would you your";

pub fn is_cjk(character: char) -> bool {
    matches!(character, '\u{3040}'..='\u{30ff}' | '\u{3400}'..='\u{9fff}' | '\u{ac00}'..='\u{d7af}' | '\u{f900}'..='\u{faff}')
}

pub fn is_function_word(word: &str) -> bool {
    word.len() <= 6 && is_in(FUNCTION_WORDS, word)
}

pub fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

/// The stems of a text's words, without its function words.
pub fn of(text: &str) -> Vec<String> {
    let mut stems = Vec::new();
    words(text, |word| {
        stems.extend((!is_function_word(word)).then(|| stem(word)));
    });
    stems
}

pub fn stem(word: &str) -> String {
    Stemmer::create(Algorithm::English).stem(word).into_owned()
}

/// Lower-case words: identifiers in their parts and also whole, and CJK text, which has no spaces, in overlapping pairs.
pub fn words(text: &str, mut found: impl FnMut(&str)) {
    let tokens = text.split(|character: char| !character.is_alphanumeric());
    let (mut run, mut word) = (Vec::new(), String::new());
    for token in tokens.filter(|token| (1..2000).contains(&token.len())) {
        // Most of any description is such words.
        if token.bytes().all(|byte| byte.is_ascii_lowercase()) {
            found(token);
            continue;
        }
        run.clear();
        run.extend(token.chars());
        parts(&run, |characters| {
            word.clear();
            for character in characters {
                if character.is_ascii() {
                    word.push(character.to_ascii_lowercase());
                } else {
                    word.extend(character.to_lowercase());
                }
            }
            found(&word);
        });
    }
}

fn parts(token: &[char], mut emit: impl FnMut(&[char])) {
    for piece in token.chunk_by(|a, b| is_cjk(*a) == is_cjk(*b)) {
        if is_cjk(piece[0]) {
            piece.windows(2.min(piece.len())).for_each(&mut emit);
            continue;
        }
        let mut start = 0;
        for at in 1..piece.len() {
            // `getUser`, and `HTMLPage` but not `URLs`.
            let starts_word = piece.get(at + 1).is_some_and(|next| next.is_lowercase())
                && piece[at + 1..] != ['s'];
            if piece[at].is_uppercase() && (!piece[at - 1].is_uppercase() || starts_word) {
                emit(&piece[start..at]);
                start = at;
            }
        }
        emit(&piece[start..]);
        if start > 0 {
            emit(piece);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn identifiers_and_cjk_are_split() {
        let mut all = Vec::new();
        super::words("getHTMLPage list_URLs 查询车票x", |word| {
            all.push(word.to_owned())
        });
        assert_eq!(
            all,
            [
                "get",
                "html",
                "page",
                "gethtmlpage",
                "list",
                "urls",
                "查询",
                "询车",
                "车票",
                "x"
            ]
        );
    }
}
