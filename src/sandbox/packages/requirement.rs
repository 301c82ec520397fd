//! What a config or a wheel asks for, by PEP 508, as it applies to Pyodide.

use std::fmt;
use std::sync::LazyLock;

use pep440_rs::{Version, VersionSpecifiers};
use pep508_rs::{
    ExtraName, MarkerEnvironment, MarkerEnvironmentBuilder, VerbatimUrl, VersionOrUrl,
};

use super::distribution;

/// What Python reports about itself in a worker.
static WORKER: LazyLock<MarkerEnvironment> = LazyLock::new(|| {
    let described = MarkerEnvironmentBuilder {
        implementation_name: "cpython",
        implementation_version: distribution::PYTHON_IN_FULL,
        os_name: "posix",
        platform_machine: "wasm32",
        platform_python_implementation: "CPython",
        platform_release: distribution::EMSCRIPTEN,
        platform_system: "Emscripten",
        platform_version: "#1",
        python_full_version: distribution::PYTHON_IN_FULL,
        python_version: distribution::PYTHON,
        sys_platform: "emscripten",
    };
    described.try_into().expect("the pinned versions are valid")
});

/// A package's name as indexes compare it.
pub fn normalize(name: &str) -> String {
    name.split(['-', '_', '.'])
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join("-")
        .to_lowercase()
}

#[derive(Debug, Clone, PartialEq)]
pub struct Requirement {
    /// Always normalised.
    pub name: String,
    pub versions: VersionSpecifiers,
    pub extras: Vec<ExtraName>,
}

impl Requirement {
    /// Any version of the package.
    pub fn named(name: &str) -> Self {
        Self {
            name: normalize(name),
            versions: VersionSpecifiers::empty(),
            extras: Vec::new(),
        }
    }

    /// `None` for a line that is no requirement, that names a URL, or whose marker rules Pyodide out.
    pub fn parse(line: &str) -> Option<Self> {
        Self::parse_with_extras(line, &[])
    }

    /// The same for a dependency of a package that was asked for with these extras.
    pub fn parse_with_extras(line: &str, extras: &[ExtraName]) -> Option<Self> {
        let parsed: pep508_rs::Requirement<VerbatimUrl> = line.trim().parse().ok()?;
        if !parsed.evaluate_markers(&WORKER, extras) {
            return None;
        }
        let versions = match parsed.version_or_url {
            None => VersionSpecifiers::empty(),
            Some(VersionOrUrl::VersionSpecifier(versions)) => versions,
            Some(VersionOrUrl::Url(_)) => return None,
        };
        Some(Self {
            name: parsed.name.to_string(),
            versions,
            extras: parsed.extras,
        })
    }

    /// Whether the line asks for this package, but with a marker that rules Pyodide out.
    pub fn is_ruled_out(line: &str, name: &str) -> bool {
        let without_marker = line.split(';').next().and_then(Self::parse);
        Self::parse(line).is_none()
            && without_marker.is_some_and(|asked| asked.name == normalize(name))
    }

    /// What fits both this and another requirement for the same package.
    pub fn and(mut self, other: Self) -> Self {
        self.versions = self.versions.into_iter().chain(other.versions).collect();
        self.extras.extend(other.extras);
        self
    }

    pub fn accepts(&self, version: &str) -> bool {
        self.versions.is_empty()
            || version
                .parse::<Version>()
                .is_ok_and(|version| self.versions.contains(&version))
    }

    pub fn names_a_prerelease(&self) -> bool {
        self.versions
            .iter()
            .any(pep440_rs::VersionSpecifier::any_prerelease)
    }
}

/// The name and the versions, which is all that an installer is told.
impl fmt::Display for Requirement {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(
            formatter,
            "{}{}",
            self.name,
            self.versions.to_string().replace(' ', "")
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_counts_only_if_it_applies_to_pyodide() {
        let cases = [
            ("Et_XmlFile[x] (>=1.0, <3)", Some("et-xmlfile>=1.0,<3")),
            (
                r#"a; python_version >= "3.9" and python_version < "4.0""#,
                Some("a"),
            ),
            (
                r#"a; sys_platform == "win32" or sys_platform == "emscripten""#,
                Some("a"),
            ),
            (r#"a; platform_system != "Windows""#, Some("a")),
            (r#"a; python_version < "3.11""#, None),
            (r#"a; python_full_version >= "3.15.0""#, None),
            (r#"colorama; sys_platform == "win32""#, None),
            ("b; extra == 'test'", None),
            ("--index-url=x", None),
            ("a @ https://example.com/a.whl", None),
            ("../c", None),
        ];
        for (line, expected) in cases {
            assert_eq!(
                Requirement::parse(line)
                    .map(|found| found.to_string())
                    .as_deref(),
                expected,
                "{line}"
            );
        }
    }

    #[test]
    fn versions_compare_by_pep_440() {
        let cases = [
            ("a<2", "1.10", true),
            ("a<2", "2.0", false),
            ("a==1", "1.0.0", true),
            ("a~=1.4", "1.9", true),
            ("a~=1.4", "2.0", false),
            ("a==1.*,!=1.5", "1.5", false),
            ("a>1", "1!0.1", true),
        ];
        for (line, version, expected) in cases {
            assert_eq!(
                Requirement::parse(line).unwrap().accepts(version),
                expected,
                "{line} {version}"
            );
        }
    }
}
