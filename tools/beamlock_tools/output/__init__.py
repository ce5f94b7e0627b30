"""Where `decode` and `listen` put messages: on standard output, into arrays, and into a plot."""
