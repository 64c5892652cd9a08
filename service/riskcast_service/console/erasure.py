from riskcast_service.console.authorization import page_router

router = page_router()
