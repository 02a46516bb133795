"""Files, frames and formulas to checked arrays. The only room that looks at raw input."""
