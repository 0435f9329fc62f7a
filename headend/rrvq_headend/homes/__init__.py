"""The list of homes, as operators type it and keep it in a spreadsheet."""
