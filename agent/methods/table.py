"""The table of diagnosis methods, by the name that a config gives. See `agent.diagnosis.method` for a folder's form."""

from pkgutil import resolve_name

from agent.diagnosis.method import Method

DEFAULT_METHOD = "kalman"

METHODS: dict[str, Method] = {
    "kalman": resolve_name("agent.methods.kalman:METHOD"),
    "thesis": resolve_name("agent.methods.thesis:METHOD"),
    "ekf": resolve_name("agent.methods.ekf:METHOD"),
    "fuzzy-ekf": resolve_name("agent.methods.fuzzy_ekf:METHOD"),
    "residual-model": resolve_name("agent.methods.residual_model:METHOD"),
    "sliding-mode": resolve_name("agent.methods.sliding_mode:METHOD"),
    "finite-memory": resolve_name("agent.methods.finite_memory:METHOD"),
    "wiener": resolve_name("agent.methods.wiener:METHOD"),
    "pca": resolve_name("agent.methods.pca:METHOD"),
    "kernel-pca": resolve_name("agent.methods.pca:KERNEL_METHOD"),
}
