//! What well-known programs are for, in the words that people search with. Their own help often opens with a version.

use crate::support::process::program_of;

const KNOWN: &[(&str, &str)] = &[
    (
        "rg",
        "Search for text in files with a regular expression, like grep; finds matching lines in code, recursively.",
    ),
    (
        "grep egrep ag ack",
        "Search for text in files, and print the lines that match a pattern.",
    ),
    (
        "ast-grep sg",
        "Search and rewrite source code by its syntax.",
    ),
    (
        "fd fdfind",
        "Find files and folders by name, extension or pattern.",
    ),
    ("find", "Find files and folders by name, type, size or age."),
    ("ls eza exa", "List the files in a folder or directory."),
    ("tree", "Show the tree of files and folders."),
    ("cat bat", "Read a file and print its content."),
    ("head", "Print the first lines of a file."),
    ("tail", "Print the last lines of a file or log."),
    ("wc", "Count the lines, words and bytes of files."),
    ("sort", "Sort lines of text."),
    ("uniq", "Remove or count repeated, duplicate lines."),
    (
        "diff",
        "Compare two files or folders, and show their differences.",
    ),
    ("sed", "Replace and edit text in files or a stream."),
    (
        "awk gawk cut",
        "Pick columns and fields from lines of text.",
    ),
    ("jq", "Filter, query and transform JSON."),
    ("yq", "Filter, query and transform YAML."),
    ("du", "Show the size of files and folders on disk."),
    ("df", "Show the free space on disks."),
    ("stat file", "Show a file's type, size and times."),
    ("cp rsync", "Copy files and folders."),
    ("mv", "Move or rename files and folders."),
    ("rm", "Delete files and folders."),
    ("mkdir", "Create a folder or directory."),
    ("tar", "Create, list or extract a compressed archive."),
    ("zip gzip", "Compress files into an archive."),
    ("unzip", "List or extract a zip archive."),
    ("ps", "List the running processes."),
    ("date", "Print the current date and time."),
    (
        "curl wget",
        "Fetch a URL: download a web page or file, or send an HTTP request.",
    ),
    (
        "git",
        "Version control: a repository's history, commits, branches, changes and diffs.",
    ),
    (
        "gh",
        "GitHub: pull requests, issues, releases, workflow runs and its API.",
    ),
    (
        "glab",
        "GitLab: merge requests, issues, pipelines and its API.",
    ),
    (
        "docker podman",
        "Build, run and inspect containers and images.",
    ),
    (
        "kubectl",
        "Inspect and manage a Kubernetes cluster: pods, deployments and logs.",
    ),
    ("helm", "Install and manage Kubernetes charts and releases."),
    ("terraform tofu", "Plan and apply cloud infrastructure."),
    (
        "aws",
        "Amazon Web Services: S3, EC2, Lambda and the rest of that cloud.",
    ),
    (
        "gcloud",
        "Google Cloud: projects, compute, storage and the rest of that cloud.",
    ),
    (
        "az",
        "Microsoft Azure: resources, storage and the rest of that cloud.",
    ),
    ("psql", "Run SQL queries on a PostgreSQL database."),
    ("mysql", "Run SQL queries on a MySQL database."),
    ("sqlite3", "Run SQL queries on a SQLite database file."),
    (
        "duckdb",
        "Run SQL queries on CSV, Parquet and DuckDB files.",
    ),
    (
        "make just",
        "Build a project, or run one of its tasks or targets.",
    ),
    (
        "cargo",
        "Build, test and lint a Rust project, and manage its dependencies.",
    ),
    ("go", "Build and test a Go project, and manage its modules."),
    (
        "npm pnpm yarn",
        "Install JavaScript packages and dependencies, and run a project's scripts and tests.",
    ),
    (
        "pip uv",
        "Install and list Python packages and dependencies.",
    ),
    ("pytest", "Run Python tests."),
    ("ruff", "Lint and format Python code."),
    (
        "pandoc",
        "Convert documents between Markdown, HTML, Word, PDF and other formats.",
    ),
    ("pdftotext", "Extract the text of a PDF file."),
    ("ffmpeg", "Convert, cut and inspect video and audio."),
    ("magick convert", "Convert, resize and edit images."),
];

pub fn purpose_of(program: &str) -> Option<&'static str> {
    let program = program_of(program);
    let entry = KNOWN
        .iter()
        .find(|(names, _)| names.split(' ').any(|name| name == program));
    entry.map(|(_, purpose)| *purpose)
}

/// Subcommands that their program's help leaves out, or describes in other words than people search with.
pub fn subcommands_of(program: &str) -> &'static [(&'static str, &'static str)] {
    match program_of(program).as_ref() {
        "git" => &[
            (
                "blame",
                "Show who wrote or last changed each line of a file",
            ),
            (
                "log",
                "Show the commit history: commit logs, the newest first",
            ),
            (
                "status",
                "Show uncommitted changes: the working tree status",
            ),
        ],
        _ => &[],
    }
}
