# The shapes of the paper, under a file id of their own and so with another interface id.
@0xb7e151628aed2a6b;

struct Color { v @0 :V; enum V { red @0; white @1; blue @2; } }
struct StoreResponse { v @0 :V; enum V { notFull @0; isFull @1; } }
struct RetrieveResponse { v @0 :V; enum V { hasColor @0; doesNotHaveColor @1; } }

interface HbwRpc {
  storeRequest @0 (color :Color) -> StoreResponse;
  retrieveRequest @1 (color :Color) -> RetrieveResponse;
  store @2 (color :Color);
  retrieve @3 (color :Color);
}
