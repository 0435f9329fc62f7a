"""When an alarm is raised and when it clears. Nothing here has I/O or a clock."""
