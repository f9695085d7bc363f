"""Running the cores: the three drivers, the run's folder, and the launcher."""
