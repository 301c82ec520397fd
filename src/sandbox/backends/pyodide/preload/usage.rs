//! Which of the slow imports a project's snippets have made.

use std::path::PathBuf;

use crate::config::Config;
use crate::sandbox::packages;
use crate::support::{environment, files, text};

/// The modules that a snapshot may hold, in the order of their import. Of others we do not know what they read from their
/// surroundings as they load, or where they keep random state.
const MODULES: [&str; 25] = [
    "numpy",
    "numpy.fft",
    "numpy.ma",
    "numpy.random",
    "pandas",
    "pandas.io.formats.csvs",
    "pandas.io.formats.string",
    "PIL.Image",
    "PIL.PngImagePlugin",
    "PIL.JpegImagePlugin",
    "matplotlib.pyplot",
    "matplotlib.backends.backend_agg",
    "pandas.plotting._matplotlib",
    "scipy.linalg",
    "scipy.optimize",
    "scipy.signal",
    "scipy.sparse",
    "scipy.stats",
    "seaborn",
    "sklearn.cluster",
    "sklearn.ensemble",
    "sklearn.linear_model",
    "sklearn.metrics",
    "sklearn.model_selection",
    "openpyxl",
];
/// pandas decides as it loads whether it has this package. So where it is used, no snapshot holds pandas.
pub const PYARROW: &str = "pyarrow";
const IMPORTS_PANDAS: [&str; 2] = ["pandas", "seaborn"];

#[derive(Clone, Default, PartialEq)]
pub struct Usage(Vec<&'static str>);

/// The module of a file under /packages, if it is one to take note of.
pub fn module_at(path: &str) -> Option<&'static str> {
    let (_, inner) = path
        .strip_prefix(packages::MOUNT)?
        .get(1..)?
        .split_once('/')?;
    let stem = inner
        .strip_suffix("/__init__.py")
        .or(inner.strip_suffix(".py"))?;
    let mut known = MODULES.into_iter().chain([PYARROW]);
    known.find(|module| module.split('.').eq(stem.split('/')))
}

/// Without a config, it is the record that a project starts from.
fn path(config: Option<&Config>) -> PathBuf {
    let project = config.map(|config| config.origin.working_folder().as_os_str());
    let name = text::fingerprint(project.unwrap_or_default().as_encoded_bytes());
    environment::cache_dir().join("imports/projects").join(name)
}

impl Usage {
    pub fn read(config: &Config) -> Self {
        let text =
            files::read_cached(&path(Some(config))).or_else(|| files::read_cached(&path(None)));
        let text = String::from_utf8(text.unwrap_or_default()).unwrap_or_default();
        Self::default().with(&Vec::from_iter(text.lines()))
    }

    pub fn write(&self, config: Option<&Config>) {
        files::write_cached(&path(config), format!("{}\n", self.0.join("\n")).as_bytes());
    }

    pub fn with(&self, more: &[&str]) -> Self {
        let known = MODULES.into_iter().chain([PYARROW]);
        Self(Vec::from_iter(known.filter(|module| {
            self.0.contains(module) || more.contains(module)
        })))
    }

    /// What a snapshot for it imports.
    pub fn modules(&self) -> Vec<&'static str> {
        let has_pyarrow = self.0.contains(&PYARROW);
        let needs_pandas = |module: &str| IMPORTS_PANDAS.iter().any(|top| module.starts_with(top));
        let is_held = |module: &&str| *module != PYARROW && !(has_pyarrow && needs_pandas(module));
        self.0.iter().copied().filter(is_held).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_modules_count_and_their_order_is_fixed() {
        let paths = [
            "a/matplotlib/pyplot.py",
            "b/pandas/__init__.py",
            "b/pandas/conftest.py",
            "c/numpy/__init__.py",
        ];
        let seen = Vec::from_iter(
            paths
                .iter()
                .filter_map(|path| module_at(&format!("/packages/{path}"))),
        );
        let usage = Usage::default().with(&seen);
        assert_eq!(usage.modules(), ["numpy", "pandas", "matplotlib.pyplot"]);
        assert_eq!(
            usage.with(&[PYARROW]).modules(),
            ["numpy", "matplotlib.pyplot"]
        );
    }
}
