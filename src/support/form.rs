//! How the bytes of a result are to be read.

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Form {
    Json,
    /// JSON in which some objects stand for images, sounds or blobs.
    Media,
    /// `[value, media]`: structured content, and the images, sounds or blobs that came beside it.
    WithMedia,
    Text,
    Bytes,
    /// No result, but a script's text and the function that the worker is to call. It is never stored.
    Script,
    /// No result, but the number of a call in a plan. It is never stored.
    StandIn,
}

impl Form {
    const ALL: [Self; 5] = [
        Self::Json,
        Self::Media,
        Self::WithMedia,
        Self::Text,
        Self::Bytes,
    ];

    /// As the history knows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Media => "media",
            Self::WithMedia => "with_media",
            Self::Text => "text",
            Self::Bytes => "bytes",
            Self::Script => "script",
            Self::StandIn => "stand_in",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|form| form.name() == name)
    }
}
