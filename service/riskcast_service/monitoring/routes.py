from riskcast_service.authorization import api_router

router = api_router("monitoring")
