"""Our models as a competent user of other tools would write them."""
