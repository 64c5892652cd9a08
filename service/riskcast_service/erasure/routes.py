from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import AppSettings, NameInPath, Transaction
from riskcast_service.erasure import service
from riskcast_service.erasure.schemas import Erasure, ErasureRequest
from riskcast_service.snapshots.cache import INVALIDATES_CACHE

router = api_router("datasets")


@router.post("/datasets/{name}/erasures", dependencies=[INVALIDATES_CACHE], openapi_extra=requires_scope("admin"))
def erase_subjects(session: Transaction, settings: AppSettings, name: NameInPath, body: ErasureRequest) -> Erasure:
    """Remove subjects for good from this dataset and those that share its ids, and from downloads and records.

    Snapshots score as they did. It cannot be undone, so try `dry_run` first. It is safe to repeat.
    """
    return service.erase(session, settings, dataset=name, request=body)
