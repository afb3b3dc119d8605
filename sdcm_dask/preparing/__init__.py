"""From users' tables to the graph that they hold."""
