from ..problem.identity import Identity as Identity
from ..problem.identity import digest as digest
