"""How chains run, with no statistics in it: compiling, threads, hosts and checkpoints."""
