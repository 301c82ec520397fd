//! The public functions of a Python file as MCP tools, read from its syntax. Nothing of it is run.

use indexmap::IndexMap;
use serde_json::{Map, Value, json};
use tree_sitter::{Node, Parser};

use crate::support::text::one_line;

const MAX_HINT_DEPTH: usize = 8;
const MAX_DEFAULT_BYTES: usize = 24;

#[derive(Default)]
pub struct Outline {
    pub docstring: String,
    pub tools: Vec<Value>,
    /// The line of a syntax error.
    pub broken_line: Option<usize>,
}

fn children(node: Node) -> Vec<Node> {
    let mut cursor = node.walk();
    node.named_children(&mut cursor)
        .filter(|child| child.kind() != "comment")
        .collect()
}

struct Reader<'a>(&'a str);

impl<'a> Reader<'a> {
    fn text(&self, node: Node) -> &'a str {
        self.0.get(node.byte_range()).unwrap_or_default()
    }

    /// Escapes stay as they are written, which is good enough to read.
    fn string(&self, node: Node) -> Option<String> {
        let parts = children(node)
            .into_iter()
            .filter(|part| part.kind() == "string_content");
        (node.kind() == "string").then(|| parts.map(|part| self.text(part)).collect())
    }

    fn docstring(&self, block: Node) -> String {
        let first = children(block).into_iter().next();
        let literal = first
            .filter(|first| first.kind() == "expression_statement")
            .and_then(|first| first.named_child(0));
        literal
            .and_then(|literal| self.string(literal))
            .unwrap_or_default()
            .trim()
            .to_owned()
    }

    fn constant(&self, node: Node) -> Option<Value> {
        match self.text(node) {
            "None" => Some(Value::Null),
            "True" => Some(true.into()),
            "False" => Some(false.into()),
            _ if node.kind() == "string" => self.string(node).map(Into::into),
            other => serde_json::from_str(&other.replace('_', "")).ok(),
        }
    }

    /// What cannot be told from the hint's own words is any value.
    fn schema(&self, hint: Node<'a>, depth: usize) -> Value {
        let parts = children(hint);
        let each = |hints: &[Node<'a>]| {
            Vec::from_iter(hints.iter().map(|hint| self.schema(*hint, depth + 1)))
        };
        let (name, arguments) = match (hint.kind(), &parts[..]) {
            _ if depth > MAX_HINT_DEPTH => return json!({}),
            ("type", [inner]) => return self.schema(*inner, depth),
            ("parenthesized_expression", [inner]) => return self.schema(*inner, depth + 1),
            ("union_type" | "binary_operator", _) => return json!({"anyOf": each(&parts)}),
            ("generic_type", [name, arguments]) => (*name, children(*arguments)),
            ("subscript", [name, arguments @ ..]) => (*name, arguments.to_vec()),
            _ => (hint, Vec::new()),
        };
        let argument = |at: usize| {
            arguments
                .get(at)
                .map_or(json!({}), |hint| self.schema(*hint, depth + 1))
        };
        match self.text(name).rsplit('.').next().unwrap_or_default() {
            "str" => json!({"type": "string"}),
            "int" => json!({"type": "integer"}),
            "float" => json!({"type": "number"}),
            "bool" => json!({"type": "boolean"}),
            "None" => json!({"type": "null"}),
            "list" | "List" | "set" | "Sequence" | "Iterable" => {
                json!({"type": "array", "items": argument(0)})
            }
            "dict" | "Dict" | "Mapping" => {
                json!({"type": "object", "additionalProperties": argument(1)})
            }
            "Optional" => json!({"anyOf": [argument(0), {"type": "null"}]}),
            "Union" => json!({"anyOf": each(&arguments)}),
            "Annotated" => argument(0),
            "Literal" => {
                let bare = |node: &Node<'a>| {
                    if node.kind() == "type" {
                        node.named_child(0)
                    } else {
                        Some(*node)
                    }
                };
                let values = arguments
                    .iter()
                    .filter_map(|node| self.constant(bare(node)?));
                json!({"enum": Vec::from_iter(values)})
            }
            _ => json!({}),
        }
    }

    fn input_schema(&self, parameters: Node<'a>, docstring: &str) -> Value {
        let mut properties = Map::new();
        let mut required = Vec::new();
        let mut takes_others = false;
        for parameter in children(parameters) {
            let name = parameter.named_child(0).unwrap_or(parameter);
            takes_others |= self.text(parameter).starts_with("**");
            if name.kind() != "identifier" || self.text(parameter).starts_with('*') {
                continue;
            }
            let name = self.text(name);
            let mut schema = parameter
                .child_by_field_name("type")
                .map_or(json!({}), |hint| self.schema(hint, 0));
            match parameter
                .child_by_field_name("value")
                .map(|default| self.constant(default))
            {
                Some(Some(default)) => schema["default"] = default,
                Some(None) => {}
                None => required.push(name),
            }
            if let Some(note) = note_on(docstring, name) {
                schema["description"] = note.into();
            }
            properties.insert(name.to_owned(), schema);
        }
        json!({"type": "object", "properties": properties, "required": required, "additionalProperties": takes_others})
    }

    /// The parameters in their order and without hints, such as `a`, `n=10`, `/` and `*rest`.
    fn layout(&self, parameters: Node<'a>) -> Vec<String> {
        let one = |parameter: Node<'a>| {
            let written = self.text(parameter);
            let name = written.split([':', '=']).next().unwrap_or_default().trim();
            match parameter.child_by_field_name("value") {
                Some(value)
                    if self.constant(value).is_some()
                        && value.byte_range().len() <= MAX_DEFAULT_BYTES =>
                {
                    format!("{name}={}", one_line(self.text(value), MAX_DEFAULT_BYTES))
                }
                Some(_) => format!("{name}=..."),
                None => name.to_owned(),
            }
        };
        children(parameters).into_iter().map(one).collect()
    }

    /// The names in `__all__`, if the file has one.
    fn exported(&self, root: Node<'a>) -> Option<Vec<String>> {
        let mut assignments = children(root)
            .into_iter()
            .filter_map(|line| line.named_child(0));
        let names_all = |node: &Node<'a>| {
            node.child_by_field_name("left")
                .is_some_and(|name| self.text(name) == "__all__")
        };
        let list = assignments.find(names_all)?.child_by_field_name("right")?;
        // One that is computed or added to later is not known here.
        if assignments.any(|node| names_all(&node)) {
            return None;
        }
        children(list)
            .into_iter()
            .map(|name| self.string(name))
            .collect()
    }

    fn tool(&self, function: Node<'a>) -> Option<(&'a str, Value)> {
        let name = self.text(function.child_by_field_name("name")?);
        let docstring = self.docstring(function.child_by_field_name("body")?);
        let parameters = function.child_by_field_name("parameters")?;
        let input = self.input_schema(parameters, &docstring);
        let mut tool = json!({"name": name, "description": docstring, "inputSchema": input});
        tool["layout"] = self.layout(parameters).into();
        if let Some(hint) = function.child_by_field_name("return_type") {
            tool["outputSchema"] =
                json!({"type": "object", "properties": {"result": self.schema(hint, 0)}});
        }
        Some((name, tool))
    }
}

/// From a line such as `days: How far back.` or `:param days: How far back.`
fn note_on<'a>(docstring: &'a str, parameter: &str) -> Option<&'a str> {
    docstring.lines().skip(1).find_map(|line| {
        let (label, note) = line.trim().trim_start_matches(":param ").split_once(": ")?;
        (label.split(" (").next() == Some(parameter)).then_some(note)
    })
}

fn first_error(root: Node) -> Option<usize> {
    let mut node = Some(root).filter(Node::has_error)?;
    while let Some(child) = children(node).into_iter().find(Node::has_error) {
        node = child;
    }
    Some(node.start_position().row + 1)
}

pub fn outline(code: &str) -> Outline {
    let mut parser = Parser::new();
    let tree = parser
        .set_language(&tree_sitter_python::LANGUAGE.into())
        .ok()
        .and_then(|()| parser.parse(code, None));
    let Some(tree) = tree else {
        return Outline::default();
    };
    let reader = Reader(code);
    let root = tree.root_node();
    let definitions = children(root).into_iter().map(|statement| {
        statement
            .child_by_field_name("definition")
            .unwrap_or(statement)
    });
    let functions = definitions.filter(|definition| definition.kind() == "function_definition");
    // As in Python, the last of one name counts.
    let mut tools: IndexMap<&str, Value> = functions
        .filter_map(|function| reader.tool(function))
        .collect();
    tools.retain(|name, _| !name.starts_with('_'));
    if let Some(exported) = reader.exported(root) {
        tools.retain(|name, _| exported.iter().any(|listed| listed == name));
    }
    Outline {
        docstring: reader.docstring(root),
        tools: tools.into_values().collect(),
        broken_line: first_error(root),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn public_functions_become_tools() {
        let found = outline(
            "'About.'\n@cache\nasync def f(a: list[int], b: t.Literal['x', 2] | None = 'x', *r, c=g(), **k) -> dict[str, float]:\n    \
            \"\"\"Does.\n\n    a (list): The numbers.\n    \"\"\"\n    def inner(): ...\ndef _own(): ...\nclass C:\n    def m(self): ...\n",
        );
        assert_eq!(
            (
                found.docstring.as_str(),
                found.tools.len(),
                found.broken_line
            ),
            ("About.", 1, None)
        );
        let properties = json!({
            "a": {"type": "array", "items": {"type": "integer"}, "description": "The numbers."},
            "b": {"anyOf": [{"enum": ["x", 2]}, {"type": "null"}], "default": "x"},
            "c": {},
        });
        let input = json!({"type": "object", "properties": properties, "required": ["a"], "additionalProperties": true});
        assert_eq!(found.tools[0]["inputSchema"], input);
        assert_eq!(
            found.tools[0]["outputSchema"]["properties"]["result"]["additionalProperties"],
            json!({"type": "number"})
        );
    }

    #[test]
    fn a_broken_or_very_deep_file_costs_only_itself() {
        assert_eq!(outline("def a(): ...\n\ndef b(:\n").broken_line, Some(3));
        let deep = format!(
            "def f(a: {}int{}): ...",
            "(".repeat(50_000),
            ")".repeat(50_000)
        );
        assert_eq!(outline(&deep).tools.len(), 1);
    }
}
