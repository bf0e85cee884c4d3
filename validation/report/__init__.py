"""The pages and figures that show a run or a study."""
