"""python -m cepstral_bayes"""

import sys

from .cli import main

sys.exit(main())
