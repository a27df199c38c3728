"""Options for XLA that depend on the platform."""


def step_compiler_options(platform: str) -> dict[str, str]:
    # The CPU's default order runs independent work early, and keeps its results alive.
    return (
        {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
        if platform == "cpu"
        else {}
    )
