"""What a snippet sees, and running it. It imports only `core`."""
