//! Keeping comments in their places through an edit. toml_edit ties each to what follows it, and deletes it with that.

use toml_edit::{Array, Decor, DocumentMut, Table, Value};

fn prefix(decor: &Decor) -> String {
    decor
        .prefix()
        .and_then(|raw| raw.as_str())
        .unwrap_or_default()
        .to_owned()
}

/// The rest of the line above, and what follows from its end on.
fn split_line(text: &str) -> (&str, &str) {
    text.split_at(text.find('\n').unwrap_or(0))
}

fn visit_headers(table: &mut Table, visit: &mut impl FnMut(&mut Table)) {
    for nested in table.iter_mut().filter_map(|(_, item)| item.as_table_mut()) {
        if !nested.is_dotted() && (!nested.is_implicit() || !nested.get_values().is_empty()) {
            visit(nested);
        }
        visit_headers(nested, visit);
    }
}

/// Hands the comments above a removed table to whatever came after it.
pub fn rescue(document: &mut DocumentMut, removed: &Table) {
    let (comments, mut next) = (prefix(removed.decor()), None);
    if !comments.contains('#') {
        return;
    }
    visit_headers(document, &mut |table| {
        next = next
            .into_iter()
            .chain(table.position().filter(|at| Some(*at) > removed.position()))
            .min()
    });
    if next.is_none() {
        let trailing = document.trailing().as_str().unwrap_or_default().to_owned();
        return document.set_trailing(comments + &trailing);
    }
    visit_headers(document, &mut |table| {
        if table.position() == next {
            let own = prefix(table.decor());
            table.decor_mut().set_prefix(format!("{comments}{own}"));
        }
    });
}

/// The entry's own comment, at the end of its line, goes with it.
pub fn remove_entry(array: &mut Array, at: usize) {
    let before = prefix(array.remove(at).decor());
    let after = array.get(at).map_or_else(
        || array.trailing().as_str().unwrap_or_default().to_owned(),
        |next| prefix(next.decor()),
    );
    let joined = match before.rfind('\n') {
        Some(end) if after.contains('\n') => format!("{}{}", &before[..end], split_line(&after).1),
        Some(end) if at == array.len() => before[..=end].to_owned(),
        None if after.contains('\n') || at == array.len() => after,
        _ => before,
    };
    match array.get_mut(at) {
        Some(next) => next.decor_mut().set_prefix(joined),
        None => array.set_trailing(joined),
    }
}

/// On a line of its own, in an array that has one for each entry.
pub fn push_entry(array: &mut Array, text: &str) {
    let Some((last, indent)) = array.iter_mut().last().and_then(|last| {
        let indent = prefix(last.decor()).rsplit_once('\n')?.1.to_owned();
        Some((last, indent))
    }) else {
        return array.push(text);
    };
    // Without a trailing comma, the last entry's comment is its suffix.
    let suffix = last
        .decor()
        .suffix()
        .and_then(|raw| raw.as_str())
        .unwrap_or_default()
        .to_owned();
    last.decor_mut().set_suffix("");
    let trailing = suffix + array.trailing().as_str().unwrap_or_default();
    let (comment, rest) = split_line(&trailing);
    array.push_formatted(Value::from(text).decorated(format!("{comment}\n{indent}"), ""));
    array.set_trailing(rest);
    array.set_trailing_comma(true);
}
