package put

const StaleAfter = staleAfter
