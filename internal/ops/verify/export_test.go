package verify

const MaxAttrWarnings = maxAttrWarnings
