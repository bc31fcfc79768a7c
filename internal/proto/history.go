package proto

// OpHistory asks a member of wire 2 for its recent figures. The reply is a list of history.Sample.
const OpHistory Op = 89

// HistoryRequest is its body.
type HistoryRequest struct{}
