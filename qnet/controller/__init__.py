"""The controller: it learns the network, takes demands through the planner, and installs schedules by epoch."""
