from jaxreg.methods.concave import mcp, scad
from jaxreg.methods.elastic_net import elastic_net
from jaxreg.methods.group_lasso import group_lasso
from jaxreg.methods.lasso import lasso

__all__ = ["elastic_net", "group_lasso", "lasso", "mcp", "scad"]
