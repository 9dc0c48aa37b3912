"""The state machine that takes cells through their tasks, in compiled code. Begin with `tasks`."""
