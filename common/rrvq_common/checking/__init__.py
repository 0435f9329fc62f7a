"""What `rrvq check` tries at either end. Nothing here stores anything."""
