"""What every operator is built on. It alone lets torch's modes decide how one is applied."""
