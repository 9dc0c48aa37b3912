"""The page that `report` writes. The name is plural so that it cannot hide the function `sj.report`."""
