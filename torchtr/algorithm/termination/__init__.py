"""When a member is done. The paper stops on a short step, which cannot tell a solution from a stall."""
