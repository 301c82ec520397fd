"""The pipe to the host, values, the event loop and compiling. It imports no other folder."""
