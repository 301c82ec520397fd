//! The packages beyond Pyodide's distribution that work with no config. Each is one pinned wheel from PyPI.

use url::Url;

use crate::support::error::{Context, Error, Result};
use crate::support::{environment, net};

const PYPI: &str = "https://pypi.org/simple";
/// The variables by which uv and pip are pointed at another index.
const INDEX_VARIABLES: [&str; 3] = ["UV_DEFAULT_INDEX", "UV_INDEX_URL", "PIP_INDEX_URL"];
const MAX_PAGE_BYTES: usize = 16 << 20;

pub struct Pinned {
    pub name: &'static str,
    pub module: &'static str,
    pub file: &'static str,
    pub sha256: &'static str,
}

pub const ALL: [Pinned; 8] = [
    Pinned {
        name: "et-xmlfile",
        module: "et_xmlfile",
        file: "et_xmlfile-2.0.0-py3-none-any.whl",
        sha256: "7a91720bc756843502c3b7504c77b8fe44217c85c537d85037f0f536151b2caa",
    },
    Pinned {
        name: "openpyxl",
        module: "openpyxl",
        file: "openpyxl-3.1.5-py2.py3-none-any.whl",
        sha256: "5282c12b107bffeef825f4617dc029afaf41d0ea60823bbb665ef3079dc79de2",
    },
    Pinned {
        name: "pypdf",
        module: "pypdf",
        file: "pypdf-7.4.1-py3-none-any.whl",
        sha256: "0704ea479dc0c794e559dfc90fa0855abf13b92dc3a8c67ceef09b77b822391a",
    },
    Pinned {
        name: "python-docx",
        module: "docx",
        file: "python_docx-1.2.0-py3-none-any.whl",
        sha256: "3fd478f3250fbbbfd3b94fe1e985955737c145627498896a8a6bf81f4baf66c7",
    },
    Pinned {
        name: "python-pptx",
        module: "pptx",
        file: "python_pptx-1.0.2-py3-none-any.whl",
        sha256: "160838e0b8565a8b1f67947675886e9fea18aa5e795db7ae531606d68e785cba",
    },
    Pinned {
        name: "seaborn",
        module: "seaborn",
        file: "seaborn-0.13.2-py3-none-any.whl",
        sha256: "636f8336facf092165e27924f223d3c62ca560b1f2bb5dff7ab7fad265361987",
    },
    Pinned {
        name: "tabulate",
        module: "tabulate",
        file: "tabulate-0.10.0-py3-none-any.whl",
        sha256: "f0b0622e567335c8fabaaa659f1b33bcb6ddfe2e496071b743aa113f8774f2d3",
    },
    Pinned {
        name: "xlsxwriter",
        module: "xlsxwriter",
        file: "xlsxwriter-3.3.0-py3-none-any.whl",
        sha256: "5f04772d43281da5109af66f39b65153359a203e896847c416476e709b024469",
    },
];

/// By its normalised name or its module's.
pub fn find(name: &str) -> Option<&'static Pinned> {
    ALL.iter()
        .find(|pinned| pinned.name == name || pinned.module == name)
}

impl Pinned {
    pub fn version(&self) -> &'static str {
        self.file.split('-').nth(1).unwrap_or_default()
    }

    /// Downloads the wheel from the user's index, or from PyPI. The caller checks its hash.
    pub async fn download(&self, max_bytes: usize) -> Result<Vec<u8>> {
        let index = INDEX_VARIABLES
            .into_iter()
            .find_map(environment::var)
            .unwrap_or_else(|| PYPI.to_owned());
        let page_url = format!("{}/{}/", index.trim_end_matches('/'), self.name);
        let page_url = Url::parse(&page_url).cannot("read the address of the package index")?;
        let missing =
            || Error::failed(format!("{} has no {}", net::display_url(&index), self.file));
        let page = net::download(page_url.as_str(), MAX_PAGE_BYTES)
            .await?
            .ok_or_else(missing)?;
        let url =
            link_to(self.file, &String::from_utf8_lossy(&page), &page_url).ok_or_else(missing)?;
        net::download(url.as_str(), max_bytes)
            .await?
            .ok_or_else(missing)
    }
}

/// The address of a file on a project's page, which is HTML by PEP 503 or JSON by PEP 691. Both put it in quotes.
fn link_to(file: &str, page: &str, page_url: &Url) -> Option<Url> {
    let links = page
        .split(['"', '\''])
        .filter_map(|quoted| page_url.join(&quoted.replace("&amp;", "&")).ok());
    let to_file = links.filter(|link| link.path().rsplit('/').next() == Some(file));
    // In JSON the file's bare name stands there too, and is no link unless there is no other.
    to_file.min_by_key(|link| link.as_str().strip_suffix(file) == Some(page_url.as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_found_in_each_kind_of_page() {
        let page_url = Url::parse("https://example.com/simple/a/").unwrap();
        let cases = [
            (
                r#"<a href="../../f/a-1.whl#sha256=0">a-1.whl</a>"#,
                Some("https://example.com/f/a-1.whl#sha256=0"),
            ),
            (
                r#"<a href='a-1.whl'>a-1.whl</a>"#,
                Some("https://example.com/simple/a/a-1.whl"),
            ),
            (
                r#"{"filename": "a-1.whl", "url": "https://example.org/a-1.whl"}"#,
                Some("https://example.org/a-1.whl"),
            ),
            (
                r#"<a href="a-1.whl.metadata">a-1.whl</a> <a href="ba-1.whl">"#,
                None,
            ),
        ];
        for (page, expected) in cases {
            assert_eq!(
                link_to("a-1.whl", page, &page_url)
                    .as_ref()
                    .map(Url::as_str),
                expected,
                "{page}"
            );
        }
    }
}
