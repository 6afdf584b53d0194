from .identity import changed_parts as changed_parts
from .identity import fingerprint as fingerprint
