//! The script for gdb. Its Python modules are joined into one file, which `loader.py` takes apart.

macro_rules! join {
    ($($name:literal)*) => {
        concat!(
            include_str!("loader.py"),
            "\n\nferrule_load(\n",
            $("(\"", $name, "\", r'''", include_str!(concat!($name, ".py")), "'''),\n",)*
            ")\n",
        )
    };
}

/// What `ferrule gdb-script` prints.
pub const GDB_SCRIPT: &str = join!(
    "remote" "link" "symbols" "monitor" "commands" "threads" "bytecode" "syntax" "values" "floats" "arithmetic"
    "strings" "scopes" "translate" "hit_counts" "skips" "watches" "plan" "filters" "install"
);
