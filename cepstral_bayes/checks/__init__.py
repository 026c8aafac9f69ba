from .crossvalidation import *
