fn main() -> std::process::ExitCode {
    ferrule::main()
}
