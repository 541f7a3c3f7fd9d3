"""Routing rules and what-ifs at a contact centre, on a planner's own figures."""
