"""The parts of the command line: flags, exit statuses, and the games of the self-test."""
