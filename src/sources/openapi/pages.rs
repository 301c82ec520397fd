//! Finding the next page of a list, and joining pages.

use http::header::LINK;
use serde_json::Value;
use url::Url;

use super::response::Answer;

pub const MAX_PAGES: usize = 1000;
/// A field of one of these names says that there is more, in a way that we do not follow.
const SIGNS_OF_MORE: [&str; 10] = [
    "next",
    "nextlink",
    "odatanextlink",
    "nextpage",
    "nextpagetoken",
    "nexttoken",
    "nextcursor",
    "nexturl",
    "hasmore",
    "hasnextpage",
];

fn next_link(header: &str) -> Option<&str> {
    let is_next = |parameter: &str| {
        let (name, value) = parameter.split_once('=').unwrap_or_default();
        let mut relations = value.split(|c: char| c.is_whitespace() || "\",".contains(c));
        name.trim().eq_ignore_ascii_case("rel")
            && relations.any(|relation| relation.eq_ignore_ascii_case("next"))
    };
    let mut links = header.split('<').filter_map(|link| link.split_once('>'));
    let (address, about) = links.find(|(_, parameters)| parameters.split(';').any(is_next))?;
    // Sentry names a next page even after the last, and says so in this way.
    Some(address).filter(|_| !about.contains(r#"results="false""#))
}

/// Kinto has a header of its own for it.
pub fn next_page(answer: &Answer) -> Option<Url> {
    let mut links = answer
        .headers
        .get_all(LINK)
        .iter()
        .filter_map(|value| value.to_str().ok());
    let address = links.find_map(next_link).or(answer.header("next-page"))?;
    answer.url.join(address).ok()
}

/// The field by which a last page says that it is not the last.
pub fn sign_of_more(page: &Value) -> Option<&String> {
    let is_sign = |(name, value): &(&String, &Value)| {
        let letters = name
            .to_lowercase()
            .replace(|c: char| !c.is_alphabetic(), "");
        let is_set = !value.is_null() && **value != false && **value != "";
        is_set && SIGNS_OF_MORE.contains(&letters.as_str())
    };
    let fields = page.as_object()?;
    let nested = fields.values().filter_map(Value::as_object).flatten();
    fields
        .iter()
        .chain(nested)
        .find(is_sign)
        .map(|(name, _)| name)
}

/// Adds a page's items. Of an object, each list grows and the other fields stay as the first page had them.
/// It returns whether there was a list to add to.
pub fn join(all: &mut Value, page: Value) -> bool {
    match (all, page) {
        (Value::Array(all), Value::Array(items)) => {
            all.extend(items);
            true
        }
        (Value::Object(all), Value::Object(fields)) => {
            let mut has_list = false;
            for (name, value) in fields {
                has_list |= match all.get_mut(&name).filter(|known| !known.is_null()) {
                    Some(known) => join(known, value),
                    None => {
                        let is_list = value.is_array();
                        all.insert(name, value);
                        is_list
                    }
                };
            }
            has_list
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_next_link_is_found_among_others() {
        for (header, next) in [
            (
                r#"<a?x=1,2;y>; rel="prev", <b>; title="next"; rel="last next""#,
                Some("b"),
            ),
            ("<a>;rel=next,<b>;rel=last", Some("a")),
            (r#"<a>; rel="nextish"; title=next"#, None),
            (r#"<a>; rel="next"; results="false"; cursor="0""#, None),
        ] {
            assert_eq!(next_link(header), next, "{header}");
        }
    }

    #[test]
    fn lists_are_joined_at_any_depth() {
        let mut all = json!({"total": 3, "data": {"items": [1]}, "late": null});
        assert!(join(
            &mut all,
            json!({"total": 9, "data": {"items": [2, 3]}, "late": [4]})
        ));
        assert_eq!(
            all,
            json!({"total": 3, "data": {"items": [1, 2, 3]}, "late": [4]})
        );
        assert!(!join(&mut all, json!("text")));
    }
}
